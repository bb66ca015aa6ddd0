import { expect, test } from "vitest";
import { withImports } from "../../../src/kit/core/descriptors.js";
import { startGrpcServer } from "../../support/grpc-server.js";
import { ask } from "../../support/http.js";
import { compileProto } from "../../support/protos.js";
import { createKey } from "../../support/services.js";
import { openGateways } from "./gateways.js";

const gateways = openGateways();
const api = { get: () => ({}) };

/** A service with one method, Get, which has these options. */
function serviceWith(options: string, name = "LabService") {
  return compileProto(`
    message Word { string text = 1; }
    service ${name} { rpc Get(Word) returns (Word) { ${options} } }`).getService(`lab.v1.${name}`);
}

test("a replica that still requires a scope gets no anonymous calls during a release", async () => {
  const route = 'option (google.api.http) = { get: "/v1/word" };';
  const closed = serviceWith(route);
  const open = serviceWith(`${route} option (twotier.v1.rest).access = ACCESS_PUBLIC;`);
  const files = withImports([closed.file]).map(({ proto }) => proto);
  const old = await startGrpcServer(closed, api);
  const updated = await startGrpcServer(closed, api, { files });
  const gateway = await gateways.start({ BACKEND_URLS: `${old.url},${updated.url}` });
  await gateway.untilServed(closed.typeName, 2);
  expect((await ask(gateway.url, "/v1/word")).status).toBe(401);

  files[0] = open.file.proto;
  for (const session of updated.sessions) session.destroy();
  await gateway.untilServed(closed.typeName, 3);
  for (let n = 0; n < 6; n++) expect((await ask(gateway.url, "/v1/word")).status).toBe(200);
  expect(old.calls).toEqual([]);
});

test("a public RPC still needs the scope of a route that lost a collision", async () => {
  const post = 'post: "/v1/word" body: "*"';
  const first = serviceWith(`option (google.api.http) = { ${post} };`, "FirstService");
  const both = serviceWith(
    `option (google.api.http) = { get: "/v1/word" additional_bindings { ${post} } };`,
  );
  const { url } = await startGrpcServer(both, api);
  const gateway = await gateways.start(
    {
      FIRST_SERVICE_URL: url,
      BACKEND_URLS: url,
      PUBLIC_RPC: "true",
    },
    [{ service: first }],
  );
  await gateway.untilServed(both.typeName);
  expect(await gateway.metric("twotier_skipped_routes", both.typeName)).toBe(1);

  const key = await createKey(gateways.databaseUrl(), { scopes: ["lab:read"] });
  const reader = { authorization: `Bearer ${key}`, "content-type": "application/json" };
  expect((await gateway.send("/v1/word", undefined, reader)).status).toBe(200);
  expect((await gateway.send("/lab.v1.LabService/Get", {}, reader)).status).toBe(403);
});
