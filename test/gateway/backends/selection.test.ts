import { create, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { Code, createClient } from "@connectrpc/connect";
import { expect, test } from "vitest";
import { startGrpcServer } from "../../support/grpc-server.js";
import { ask } from "../../support/http.js";
import { openGateways, transportsTo } from "./gateways.js";
import { lab, labApi, labFiles, labSetFile, scratchFile } from "./lab.js";

const gateways = openGateways();
const JSON_RPC = { "content-type": "application/json" };

/** A set in which bill.proto imports the lab's file for one message. */
function billSetFile(packageName: string, hasService = true) {
  const method = [{ name: "Pay", inputType: ".lab.v1.Word", outputType: ".lab.v1.Word" }];
  const service = hasService ? [{ name: "BillService", method }] : [];
  const bill = { name: "bill.proto", package: packageName, dependency: ["lab.proto"], service };
  const set = create(FileDescriptorSetSchema, { file: [bill, ...labFiles()] });
  return scratchFile("bill.binpb", toBinary(FileDescriptorSetSchema, set));
}

test.for(["bill.v1", "lab.v1"])(
  "a back end in %s that imports a service is no replica of it",
  async (packageName) => {
    const [bill, own] = await Promise.all([startGrpcServer(lab, {}), startGrpcServer(lab, labApi)]);
    const gateway = await gateways.start({
      BACKEND_URLS: `${billSetFile(packageName)}=${bill.url},${labSetFile()}=${own.url}`,
    });
    for (let n = 0; n < 6; n++) expect((await gateway.send("/v1/words/a")).status).toBe(200);
    expect(bill.calls).toEqual([]);
  },
);

test("a set serves its own packages, or the services that its entry names", async () => {
  const { url } = await startGrpcServer(lab, labApi);
  const both = `?services=bill.v1.BillService+${lab.typeName}`;
  for (const [entry, services, leftOut] of [
    [`${billSetFile("bill.v1")}=${url}`, ["bill.v1.BillService"], [[lab.typeName]]],
    [`${billSetFile("lab.v1")}=${url}`, [lab.typeName, "lab.v1.BillService"], []],
    [`${billSetFile("index", false)}=${url}`, [lab.typeName], []],
    [`${billSetFile("bill.v1")}=${url}${both}`, ["bill.v1.BillService", lab.typeName], []],
    [`${billSetFile("lab.v1")}=${url}?services=${lab.typeName}`, [lab.typeName], []],
    [`${url}?services=${lab.typeName}`, [lab.typeName], []],
  ]) {
    const gateway = await gateways.start({ BACKEND_URLS: entry });
    await expect.poll(() => gateway.linesOf("back end served")[0]?.services).toEqual(services);
    const warnings = gateway.logs.filter(({ msg }) => msg.includes("?services="));
    expect(warnings.map((line) => line.services)).toEqual(leftOut);
  }

  const gateway = await gateways.start({ BACKEND_URLS: `${labSetFile()}=${url}?services=a.Typo` });
  expect(gateway.linesOf("back end refused")[0].cause).toMatch(/a\.Typo/);
});

test("a service that reflection lists and cannot describe is skipped, unless the entry names it", async () => {
  const { url } = await startGrpcServer(lab, labApi, { listed: ["a.Ghost", lab.typeName] });
  const gateway = await gateways.start({ BACKEND_URLS: url });
  await expect.poll(async () => (await gateway.send("/v1/words/a")).status).toBe(200);
  expect(gateway.logs.filter(({ msg }) => msg.includes("cannot describe"))).toMatchObject([
    { level: "warn", services: ["a.Ghost"] },
  ]);

  const named = await gateways.start({ BACKEND_URLS: `${url}?services=a.Ghost+${lab.typeName}` });
  await expect.poll(() => named.linesOf("back end refused")[0]?.cause).toMatch(/a\.Ghost/);
});

test("hidden methods have no route, and stay open to internal RPC", async () => {
  const { url } = await startGrpcServer(lab, labApi);
  const gateway = await gateways.start({
    BACKEND_URLS: `${labSetFile()}=${url}`,
    USER_SERVICE_URL: url,
    PUBLIC_RPC: "true",
    INTERNAL_CIDRS: "127.0.0.2/32",
    HIDDEN_METHODS: "lab.v1.LabService/S*, */DeleteUser, lab.v1.LabService/Ge",
  });
  expect((await gateway.send("/v1/words/a")).status).toBe(200);
  expect((await gateway.send("/v1/words", {})).status).toBe(404);
  expect((await gateway.send("/v1/spell/a")).status).toBe(404);
  const deletion = { method: "DELETE", headers: gateway.auth };
  expect((await ask(gateway.url, "/api/v1/users/usr_1", deletion)).status).toBe(405);
  const { paths } = (await ask(gateway.url, "/openapi.json")).json;
  expect(Object.keys(paths).filter((path) => path.startsWith("/v1/"))).toEqual([
    "/v1/words/{text}",
  ]);

  expect((await gateway.send("/lab.v1.LabService/Get", {}, JSON_RPC)).status).toBe(200);
  expect((await gateway.send("/lab.v1.LabService/Say", {}, JSON_RPC)).status).toBe(403);
  const internal = { body: {}, headers: JSON_RPC, localAddress: "127.0.0.2" };
  expect((await ask(gateway.url, "/lab.v1.LabService/Say", internal)).status).toBe(200);
  expect(gateway.logs.filter(({ msg }) => msg.includes("HIDDEN_METHODS"))).toMatchObject([
    { item: "lab.v1.LabService/Ge" },
  ]);
  await expect(gateways.start({ HIDDEN_METHODS: "DeleteUser" })).rejects.toThrow(
    "HIDDEN_METHODS takes",
  );
});

test("BACKEND_TIMEOUT_MS is the deadline of a unary call in every protocol", async () => {
  const timeouts: number[] = [];
  const { url } = await startGrpcServer(lab, {
    get(_word, { timeoutMs }) {
      timeouts.push(timeoutMs());
      return {};
    },
    say: () => new Promise(() => {}),
  });
  const BACKEND_URLS = `${labSetFile()}=${url}`;
  const patient = await gateways.start({ BACKEND_URLS, BACKEND_TIMEOUT_MS: "600000" });
  await patient.send("/v1/words/a");
  for (const transport of Object.values(transportsTo(patient.url)))
    await createClient(lab, transport).get({});
  expect(timeouts.map((ms) => Math.ceil(ms / 60_000))).toEqual([10, 10, 10, 10]);

  // A client can shorten the setting, but not extend it. Only the default gives way to gRPC clients.
  const unset = await gateways.start({ BACKEND_URLS });
  timeouts.length = 0;
  for (const transport of Object.values(transportsTo(patient.url)))
    for (const timeoutMs of [90_000, 1_200_000])
      await createClient(lab, transport).get({}, { timeoutMs });
  await createClient(lab, transportsTo(unset.url).grpc).get({}, { timeoutMs: 1_200_000 });
  expect(timeouts.map((ms) => Math.ceil(ms / 60_000))).toEqual([2, 10, 2, 10, 2, 10, 20]);

  // The handler ignores its deadline, so the gateway has to end the call itself.
  const hasty = await gateways.start({ BACKEND_URLS, BACKEND_TIMEOUT_MS: "100" });
  const { status, headers } = await hasty.send("/v1/words", {});
  expect([status, headers["retry-after"]]).toEqual([504, undefined]);
  const client = createClient(lab, transportsTo(hasty.url).grpc);
  await expect(client.say({})).rejects.toMatchObject({ code: Code.DeadlineExceeded });
});
