import fc from "fast-check";
import { afterAll, beforeAll, expect, test } from "vitest";
import { ask, ask2, rawSocket } from "../support/http.js";
import { type Stack, startApp, startStack } from "../support/services.js";
import { eventually } from "../support/wait.js";

const RPC = "/user.v1.UserService/ListUsers";
const [OUTSIDE, INSIDE, PROXY, SCRAPER] = ["127.0.0.1", "127.0.0.2", "127.0.0.3", "127.0.0.4"];
// Other systems answer on 127.0.0.1 alone.
const onLinux = process.platform === "linux";

let stack: Stack;
beforeAll(async () => {
  stack = await startStack({
    INTERNAL_CIDRS: `${INSIDE}, ${PROXY}`,
    TRUSTED_PROXIES: PROXY,
    METRICS_CIDRS: SCRAPER,
  });
});
afterAll(() => stack.stop());

const rpc = (localAddress: string, headers = {}, path = `/rpc${RPC}`) =>
  ask(stack.gateway.url, path, {
    body: {},
    localAddress,
    headers: { "content-type": "application/json", ...headers },
  });

test.skipIf(!onLinux).each<[number, string, Record<string, string>]>([
  [200, INSIDE, {}],
  [403, OUTSIDE, {}],
  [403, OUTSIDE, { "x-forwarded-for": INSIDE }],
  [403, INSIDE, { "x-forwarded-for": INSIDE }],
  [403, INSIDE, { via: "1.1 relay" }],
  [403, INSIDE, { origin: "https://evil.example" }],
  [403, INSIDE, { origin: "http://rebound.example", host: "rebound.example" }],
  [403, INSIDE, { "sec-fetch-site": "cross-site" }],
  [403, INSIDE, { host: "rebound.example", "accept-language": "en" }],
  [200, INSIDE, { host: "gateway.internal" }],
  [200, PROXY, { "x-forwarded-for": INSIDE }],
  [200, PROXY, { "x-forwarded-for": `${INSIDE}:4711, ${PROXY}`, via: "1.1 ours" }],
  [403, PROXY, { "x-forwarded-for": OUTSIDE }],
  [403, PROXY, { "x-forwarded-for": `${INSIDE}, ${OUTSIDE}` }],
  [403, PROXY, { "x-forwarded-for": `${OUTSIDE}, ${INSIDE}` }],
  [403, PROXY, { "x-forwarded-for": "unknown" }],
  [403, PROXY, { "x-forwarded-for": "" }],
  [403, PROXY, { forwarded: `for=${OUTSIDE}` }],
])("RPC and metrics answer %i to %s with %j", async (status, address, headers) => {
  expect((await rpc(address, headers)).status).toBe(status);
  expect((await rpc(address, headers, RPC)).status).toBe(status);
  expect(
    (await ask(stack.gateway.url, "/metrics", { localAddress: address, headers })).status,
  ).toBe(status);
});

test.skipIf(!onLinux)("METRICS_CIDRS opens /metrics by the same rules, and no RPC", async () => {
  const metrics = async (localAddress: string, headers = {}) =>
    (await ask(stack.gateway.url, "/metrics", { localAddress, headers })).status;
  expect(await metrics(SCRAPER)).toBe(200);
  expect(await metrics(PROXY, { "x-forwarded-for": SCRAPER })).toBe(200);
  expect(await metrics(SCRAPER, { via: "1.1 relay" })).toBe(403);
  expect((await rpc(SCRAPER)).status).toBe(403);
});

test("HTTP/1.0 is never internal", async () => {
  const ranges = { INTERNAL_CIDRS: OUTSIDE, METRICS_CIDRS: OUTSIDE };
  const gateway = await startApp("gateway", { ...stack.gatewayEnv, ...ranges });
  const rest =
    "Host: x\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: 2";
  for (const line of ["GET /metrics", `POST ${RPC}`]) {
    for (const [version, status] of [
      ["1.1", "200"],
      ["1.0", "403"],
    ]) {
      const { socket, closed } = await rawSocket(gateway.url);
      socket.write(`${line} HTTP/${version}\r\n${rest}\r\n\r\n{}`);
      expect((await closed).slice(9, 12)).toBe(status);
    }
  }
  await gateway.stop();
});

test
  .skipIf(!onLinux)
  .each([
    [PROXY, "/tt", "/tt"],
    [PROXY, "/a/v1.2/caf%C3%A9/", "/a/v1.2/caf%C3%A9"],
    [OUTSIDE, "/tt", "/"],
    [INSIDE, "/tt", "/"],
    ...["/", "tt", "//x.example", "/\\x.example", "https://x.example", "/a/../b", "/%2E.", "/a, /b"]
      .concat('/"><b>', "/$(id)", "/a?b", "/%zz", `/${"a".repeat(300)}`)
      .map((prefix) => [PROXY, prefix, "/"]),
  ])("from %s, X-Forwarded-Prefix %s puts the API at %s", async (localAddress, prefix, url) => {
  const headers = { "x-forwarded-prefix": prefix };
  const { json } = await ask(stack.gateway.url, "/openapi.json", { localAddress, headers });
  expect(json.servers).toEqual([{ url }]);
});

test("a good key does not make a client internal", async () => {
  expect((await rpc(OUTSIDE, stack.auth)).json).toMatchObject({
    error: "Forbidden",
    reason: "INTERNAL_ONLY",
  });
});

test.skipIf(!onLinux)("an internal client reaches RPC methods and nothing else", async () => {
  for (const path of ["/rpc/api/v1/users", "/rpc/metrics", `/rpc${RPC}/../../api/v1/users`]) {
    expect((await rpc(INSIDE, {}, path)).json.code).toBe("unimplemented");
  }
});

test("no spelling of a path or header reaches a back end from outside without a credential", async () => {
  const respell = fc.constantFrom<(path: string) => string>(
    (path) => path,
    (path) => `/${path}`,
    (path) => `${path}/`,
    (path) => `${path}?/health`,
    (path) => `${path};/docs`,
    (path) => `${path}#/health`,
    (path) => `/health/..${path}`,
    (path) => `/docs/%2e%2e${path}`,
    (path) => `/rpc${path}`,
    (path) => path.toUpperCase(),
    (path) => path.replace(/[aur]/, (letter) => `%${letter.charCodeAt(0).toString(16)}`),
    (path) => path.replace(/(?<=.)\//, "%2f"),
    (path) => path.replace(/(?<=.)\//, "\\"),
    (path) => `${path}%zz`,
  );
  const header = fc.constantFrom(
    ...["x-forwarded-for", "x-real-ip", "forwarded"].map((name) => [name, INSIDE]),
    ...["", "Bearer", "Bearer undefined", `Basic ${stack.key}`, stack.key].map((value) => [
      "authorization",
      value,
    ]),
    ...["application/json", "application/grpc", "application/grpc-web"].map((type) => [
      "content-type",
      type,
    ]),
    ["x-twotier-principal", "key:1"],
    ["x-http-method-override", "OPTIONS"],
    ["x-original-url", "/health"],
    ["connect-protocol-version", "1"],
    ["origin", stack.gateway.url],
    ["access-control-request-method", "GET"],
  );
  await fc.assert(
    fc.asyncProperty(
      fc.constantFrom(
        "/api/v1/users",
        "/api/v1/users/usr_1",
        "/api/v1/users/events",
        "/api/v1/calls",
        RPC,
        "/caller.v1.CallerService/ListCalls",
      ),
      fc.array(respell, { maxLength: 3 }),
      fc.constantFrom("GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS"),
      fc.array(header, { maxLength: 4 }),
      fc.constantFrom("1.1", "absolute", "2"),
      async (plain, changes, method, pairs, form) => {
        const path =
          (form === "absolute" ? "http://x" : "") +
          changes.reduce((text, change) => change(text), plain);
        const headers = { ...Object.fromEntries(pairs), "x-request-id": "intruder" };
        const { status } = await (form === "2" ? ask2 : ask)(stack.gateway.url, path, {
          method,
          headers,
        });
        expect(status).toBeLessThan(500);
      },
    ),
    { seed: 99, numRuns: 800 },
  );

  // A request that does get through shows that the logs would have told.
  await ask(stack.gateway.url, "/api/v1/users", {
    headers: { ...stack.auth, "x-request-id": "guest" },
  });
  const reached = () => [...stack.user.logs, ...stack.caller.logs].map((line) => line.request_id);
  await eventually(() => reached().includes("guest"));
  expect(reached()).not.toContain("intruder");
});

test("failed logins are limited by address, whatever X-Forwarded-For says, and good keys still pass", async () => {
  const gateway = await startApp("gateway", stack.gatewayEnv);
  const statuses = [];
  for (let n = 0; n < 62; n++) {
    const headers = { authorization: "Bearer wrong", "x-forwarded-for": `127.1.0.${n}` };
    statuses.push((await ask(gateway.url, "/api/v1/users", { headers })).status);
  }
  expect(statuses).toEqual([...Array(60).fill(401), 429, 429]);
  expect((await ask(gateway.url, "/api/v1/users", { headers: stack.auth })).status).toBe(200);
  await gateway.stop();
});

test.skipIf(!onLinux).each([
  [415, "POST", "text/plain"],
  [405, "PUT", "application/json"],
])("a relayed %i is logged as the client's mistake", async (status, method, type) => {
  const headers = { "content-type": type, "x-request-id": `mistake-${status}` };
  const options = { method, body: {}, localAddress: INSIDE, headers };
  expect((await ask(stack.gateway.url, RPC, options)).status).toBe(status);
  await expect
    .poll(() => stack.gateway.logs.filter((line) => line.request_id === `mistake-${status}`))
    .toMatchObject([{ level: "info", reason: "MALFORMED_RPC" }]);
});
