import { createClient } from "@connectrpc/connect";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { defineService } from "../../src/kit/index.js";
import { seen, seenIn } from "../gateway/who.js";
import { transports } from "../support/clients.js";
import { ask } from "../support/http.js";
import { forgedHeaders, type Issuer, startIssuer } from "../support/issuer.js";
import { compileProto } from "../support/protos.js";
import { type Stack, startApp, startStack } from "../support/services.js";
import { eventually } from "../support/wait.js";
import { buildReleased, startService, VERSIONS, type Version } from "./released.js";

const ME = "/api/v1/users/me";
const commands = {} as Record<Version, string>;
let issuer: Issuer;
let stack: Stack;
beforeAll(async () => {
  for (const version of VERSIONS) commands[version] = await buildReleased(version);
  issuer = await startIssuer();
  stack = await startStack(issuer.env);
}, 900_000);
afterAll(() => Promise.all([stack.stop(), issuer.stop()]));

const scope = "users:self users:read users:write";
async function signUp(sub: string) {
  const claims = { sub, scope, preferred_username: sub, email: `${sub}@example.com` };
  const headers = await issuer.bearer(claims);
  const me = (method: string) => ask(stack.gateway.url, ME, { method, headers });
  return { headers, me, user: (await me("POST")).json };
}

describe.each(VERSIONS)("version %s", (version) => {
  test("as the gateway lets nobody pose as a person to today's user service", async () => {
    const gateway = await startService(commands[version], "gateway", stack.gatewayEnv);
    const victim = await signUp(`victim${version}`);
    const eve = await signUp(`eve${version}`);
    const headers = { ...eve.headers, ...forgedHeaders(issuer.url, `victim${version}`) };
    const direct = await ask(stack.user.url, "/user.v1.UserService/GetMe", {
      headers: { ...headers, "content-type": "application/json" },
      body: {},
    });
    expect(direct.json.user.id, "the forged header is a good one").toBe(victim.user.id);

    for (const [method, body] of [["GET"], ["PATCH", { full_name: "Eve" }], ["DELETE"]] as const)
      expect((await ask(gateway.url, ME, { method, headers, body })).status).toBe(404);
    const rpc = await ask(gateway.url, "/rpc/user.v1.UserService/GetMe", {
      headers: { ...headers, "content-type": "application/json" },
      body: {},
    });
    expect(rpc.json.code).toBe("unimplemented");
    expect((await victim.me("GET")).json).toEqual(victim.user);
  });

  test("as a replica keeps a link when it updates a user, and removes it with the user", async () => {
    const old = await startService(commands[version], "user", { DATABASE_URL: stack.database.url });
    const { me, user } = await signUp(`linked${version}`);
    const path = `/api/v1/users/${user.id}`;
    const changed = await ask(old.url, path, { method: "PATCH", body: { full_name: "Changed" } });
    expect([changed.status, (await me("GET")).json]).toEqual([200, changed.json]);
    expect((await ask(old.url, path, { method: "DELETE" })).status).toBe(204);
    expect([(await me("GET")).status, (await me("POST")).status]).toEqual([404, 201]);
  });

  test("shares a token's idempotency keys with today's version, whichever comes first", async () => {
    const old = await startService(commands[version], "user", { DATABASE_URL: stack.database.url });
    const env = { ...stack.gatewayEnv, USER_SERVICE_URL: old.url };
    const gateway = await startService(commands[version], "gateway", env);
    const token = await issuer.bearer({ sub: "retrier", scope });
    const urls = [gateway.url, stack.gateway.url];
    for (const [n, order] of [urls, urls.toReversed()].entries()) {
      const username = `retried${version}-${n}`;
      const headers = { ...token, "idempotency-key": username };
      const create = (url: string) =>
        ask(url, "/api/v1/users", {
          headers,
          body: { username, email: `${username}@example.com` },
        });
      const [first, retry] = [await create(order[0]), await create(order[1])];
      expect([first.status, retry.status, retry.json]).toEqual([201, 201, first.json]);
    }
  });
});

test("a 0.2 gateway that learns a service by reflection opens nothing and forwards no identity", async () => {
  const WhoService = compileProto(`
    message Seen { string json = 1; }
    service WhoService {
      rpc SignedIn(Seen) returns (Seen) {
        option (google.api.http).get = "/v1/signed-in";
        option (twotier.v1.rest).access = ACCESS_SIGNED_IN;
      }
      rpc Open(Seen) returns (Seen) {
        option (google.api.http).get = "/v1/open";
        option (twotier.v1.rest).access = ACCESS_PUBLIC;
      }
    }`).getService("lab.v1.WhoService");
  const create = () => ({ signedIn: seen, open: seen });
  const service = await startApp(defineService({ name: "who", service: WhoService, create }));
  onTestFinished(service.stop);
  const gateway = await startService(commands["0.2"], "gateway", {
    ...issuer.env,
    BACKEND_URLS: service.url,
    INTERNAL_CIDRS: "127.0.0.1",
  });
  const get = (path: string, headers = {}) => ask(gateway.url, path, { headers });
  const forged = forgedHeaders(issuer.url, "ada");
  const eve = { ...forged, ...(await issuer.bearer({ sub: "eve", scope: "lab:read" })) };
  await eventually(async () => (await get("/v1/open", eve)).status === 200);

  // It does not know the `access` option, so it asks for the default scope.
  const noScope = await issuer.bearer({ sub: "eve" });
  for (const path of ["/v1/open", "/v1/signed-in"]) {
    expect([(await get(path)).status, (await get(path, noScope)).status]).toEqual([401, 403]);
    expect(seenIn((await get(path, eve)).json)).toEqual({ principal: "jwt:eve" });
  }
  for (const connect of Object.values(transports)) {
    const client = createClient(WhoService, connect(gateway.url));
    expect(seenIn(await client.open({}, { headers: eve }))).toEqual({ principal: "" });
  }
});
