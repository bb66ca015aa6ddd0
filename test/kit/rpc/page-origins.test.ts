import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { ask, ask2 } from "../../support/http.js";
import { type Stack, startApp, startStack } from "../../support/services.js";

const LIST = "/user.v1.UserService/ListUsers";
const JSON_RPC = { "content-type": "application/json", "connect-protocol-version": "1" };
let stack: Stack;
beforeAll(async () => {
  stack = await startStack();
});
afterAll(() => stack.stop());

test.each(["user", "gateway"] as const)(
  "Accept-Language does not make a program a web page, at the %s port",
  async (app) => {
    const { url } = stack[app];
    const language = { "accept-language": "de" };
    for (const authority of [{}, { ":authority": "users.internal" }]) {
      const headers = { ...language, ...authority };
      expect((await ask2(url, "/metrics", { headers })).status).toBe(200);
      const grpc = await ask2(url, LIST, {
        body: Buffer.alloc(5),
        headers: { ...headers, "content-type": "application/grpc" },
      });
      expect(grpc.trailers["grpc-status"]).toBe("0");
    }
    const host = "users.internal";
    const headers = { host, ...language, ...JSON_RPC };
    expect((await ask(url, LIST, { body: {}, headers })).status).toBe(200);

    const read = async (more: object) =>
      (await ask(url, "/metrics", { headers: { host, "accept-language": "*", ...more } })).status;
    expect(await read({})).toBe(200);
    expect(await read({ "accept-encoding": "gzip,br", "user-agent": "Deno/2.1.4" })).toBe(200);
    // A page whose name was pointed at us, and whose script set the `*`.
    expect(await read({ "accept-encoding": "gzip, deflate" })).toBe(403);
  },
);

test.each([
  [undefined, "http://localhost:5173", "http://localhost:5173", undefined],
  ["*", "https://app.example", "*", undefined],
  ["https://*", "https://app.example", "https://app.example", undefined],
  ["https://app.example", "https://app.example", "https://app.example", "true"],
  ["https://*.example", "https://app.example", "https://app.example", "true"],
  ["*,https://app.example", "https://app.example", "https://app.example", "true"],
  ["*,https://app.example", "https://other.example", "*", undefined],
  ["https://app.example", "https://other.example", undefined, undefined],
])("CORS_ORIGINS=%s gives %s %s, with credentials: %s", async (list, origin, ...expected) => {
  const app = await startApp("caller", list === undefined ? {} : { CORS_ORIGINS: list });
  onTestFinished(app.stop);
  const preflight = { origin, "access-control-request-method": "POST" };
  for (const { headers } of [
    await ask(app.url, "/api/v1/calls", { method: "OPTIONS", headers: preflight }),
    await ask(app.url, "/api/v1/calls", { body: {}, headers: { origin } }),
  ]) {
    const allow = (what: string) => headers[`access-control-allow-${what}`];
    expect([allow("origin"), allow("credentials")]).toEqual(expected);
    expect(headers.vary).toBe(list === "*" ? undefined : "Origin");
  }
});

test("an RPC's target may be a whole URL, as a proxy's client sends it", async () => {
  const { user, gateway } = stack;
  for (const [url, path] of [
    [user.url, LIST],
    [gateway.url, LIST],
    [gateway.url, `/rpc${LIST}`],
  ]) {
    expect((await ask(url, url + path, { body: {}, headers: JSON_RPC })).status).toBe(200);
    expect((await ask(url, `${url}${path}?encoding=json&message=%7B%7D`)).status).toBe(200);
  }
});
