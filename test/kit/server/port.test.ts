import { once } from "node:events";
import http2 from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { ask, ask2, rawSocket } from "../../support/http.js";
import { type Stack, startApp, startStack } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

let stack: Stack;
beforeAll(async () => {
  stack = await startStack();
});
afterAll(() => stack.stop());

test.each(["user", "caller", "gateway"] as const)(
  "%s answers its probes on both HTTP versions",
  async (app) => {
    for (const client of [ask, ask2]) {
      for (const [path, text] of [
        ["/health", "OK"],
        ["/healthz", "ok\n"],
        ["/readyz/", "ok\n"],
      ]) {
        expect(await client(stack[app].url, path)).toMatchObject({ status: 200, text });
      }
    }
  },
);

test("an offer to upgrade to HTTP/2 is served, body and all", async () => {
  const { socket, text } = await rawSocket(stack.user.url);
  const body = '{"username":"h2c","email":"h2c@x"}';
  socket.write(
    `POST /api/v1/users HTTP/1.1\r\nHost: x\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABkAAQCAAAAAAIAAAAA\r\nContent-Length: ${body.length}\r\n\r\n${body}`,
  );
  await eventually(() => expect(text()).toMatch(/^HTTP\/1.1 201.*"h2c@x"/s));
  socket.destroy();
});

test("an HTTP/2 preface may arrive byte by byte", async () => {
  const { socket, text } = await rawSocket(stack.user.url);
  for (const byte of "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n") await sleep(2, socket.write(byte));
  // Empty SETTINGS, then HEADERS for `GET /health`.
  const frames = "000000040000000000 00000e010500000001 8286 04072f6865616c7468 410178";
  socket.write(Buffer.from(frames.replaceAll(" ", ""), "hex"));
  await eventually(() => expect(text()).toContain("\0\0\0\x01OK"));
  socket.destroy();
});

test.each([
  ["bytes that are not HTTP", "PRIVATE nonsense", 400],
  ["a request without a Host", "GET /health HTTP/1.1", 400],
  ["an unknown expectation", "GET /health HTTP/1.1\r\nHost: x\r\nExpect: magic", 417],
])("the usual error shape answers %s", async (_name, head, status) => {
  const { socket, closed } = await rawSocket(stack.user.url);
  socket.write(`${head}\r\n\r\n`);
  expect(await closed).toMatch(
    new RegExp(`^HTTP/1.1 ${status} .*"reason":"MALFORMED_REQUEST"`, "s"),
  );
});

describe.concurrent("a request that has not arrived after 5 s", () => {
  test.for([
    ["", /^$/],
    ["PRI * HT", /^$/],
    ["GET /health HTTP/1.1\r\nHost:", /^HTTP\/1.1 408 .*REQUEST_TIMEOUT/s],
    [
      "POST /api/v1/users HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{",
      /^HTTP\/1.1 408 .*REQUEST_TIMEOUT/s,
    ],
  ] as const)("is ended on a bare connection (%#)", async ([sent, answer], { expect }) => {
    const { socket, closed } = await rawSocket(stack.user.url);
    socket.write(sent);
    expect(await closed).toMatch(answer);
  });

  test("is ended on HTTP/2, while a feed on the same connection lives on", async ({ expect }) => {
    const session = http2.connect(stack.user.url);
    const feed = session.request({ ":path": "/api/v1/users/events" }).resume();
    const rest = session
      .request({ ":path": "/api/v1/users", ":method": "POST" })
      .on("error", () => {});
    const rpc = session
      .request({
        ":path": "/user.v1.UserService/GetUser",
        ":method": "POST",
        "content-type": "application/grpc",
      })
      .on("error", () => {});
    const [[restHeaders], [rpcHeaders]] = await Promise.all([
      once(rest, "response"),
      once(rpc, "response"),
    ]);
    expect([restHeaders[":status"], rpcHeaders["grpc-status"]]).toEqual([408, "4"]);
    await eventually(() => rest.closed && rpc.closed);
    expect(feed.closed).toBe(false);
    session.destroy();
  });
});

test("a request id is echoed and logged, or replaced if it is malformed", async () => {
  const reply = await ask(stack.gateway.url, "/api/v1/users/usr_404", {
    headers: { ...stack.auth, "x-request-id": "abc-123" },
  });
  expect([reply.headers["x-request-id"], reply.json.request_id]).toEqual(["abc-123", "abc-123"]);
  for (const { logs } of [stack.gateway, stack.user]) {
    await eventually(() =>
      expect(logs.filter((line) => line.request_id === "abc-123")).toMatchObject([
        { reason: "USER_NOT_FOUND" },
      ]),
    );
  }
  for (const malformed of ['a "b"', "x".repeat(129)]) {
    const { headers } = await ask(stack.user.url, "/health", {
      headers: { "x-request-id": malformed },
    });
    expect(headers["x-request-id"]).toMatch(/^[\da-f-]{36}$/);
  }
});

test("a bug is a bare 500 or internal, with its cause in one log line", async () => {
  await stack.database.query("ALTER TABLE users RENAME TO gone");
  const attempts = [
    ["/api/v1/users", undefined, { message: "internal server error", details: [] }],
    [
      "/user.v1.UserService/ListUsers",
      "application/json",
      { code: "internal", message: "internal server error" },
    ],
    [
      "/user.v1.UserService/ListUsers",
      "application/json; charset=utf-8",
      { code: "internal", message: "internal server error" },
    ],
  ] as const;
  for (const [path, type, expected] of attempts) {
    const reply = await ask(
      stack.user.url,
      path,
      type ? { body: {}, headers: { "content-type": type } } : {},
    );
    expect(reply).toMatchObject({ status: 500, json: expected });
    expect(reply.text).not.toMatch(/relation|SELECT/);
    const lines = () =>
      stack.user.logs.filter((line) => line.request_id === reply.headers["x-request-id"]);
    await eventually(() =>
      expect(lines()).toMatchObject([
        { level: "error", err: { message: expect.stringContaining("does not exist") } },
      ]),
    );
  }
  await stack.database.query("ALTER TABLE gone RENAME TO users");
});

describe("origins", () => {
  const from = (url: string, origin: string, headers = {}) =>
    ask(url, "/health", { headers: { origin, ...headers } });

  test("a service refuses foreign pages on both tiers, and serves local ones", async () => {
    for (const origin of [
      "https://evil.example",
      "null",
      "http://localhost.evil.example",
      "http://127.0.0.1.evil.example",
    ]) {
      expect((await from(stack.user.url, origin)).json.reason).toBe("ORIGIN_NOT_ALLOWED");
    }
    expect(
      (await from(stack.user.url, "http://rebound.example", { host: "rebound.example" })).status,
    ).toBe(403);
    const read = (headers: object) =>
      ask(stack.user.url, "/api/v1/users", { headers: { host: "rebound.example", ...headers } });
    expect((await read({ "accept-language": "en" })).status).toBe(403);
    expect((await read({})).status).toBe(200);
    const rpc = await ask(stack.user.url, "/user.v1.UserService/ListUsers", {
      body: {},
      headers: { origin: "https://evil.example", "content-type": "application/json" },
    });
    expect(rpc).toMatchObject({ status: 403, json: { code: "permission_denied" } });
    expect(
      (await from(stack.user.url, "http://localhost:5173")).headers["access-control-allow-origin"],
    ).toBe("http://localhost:5173");
  });

  test("CORS_ORIGINS replaces the default and takes wildcards", async () => {
    const app = await startApp("caller", { CORS_ORIGINS: "https://*.example.com" });
    const origins = [
      "https://a.example.com",
      app.url,
      "https://aexample.com",
      "https://a.example.com.evil.example",
      "http://localhost:1",
    ];
    expect(
      await Promise.all(origins.map(async (origin) => (await from(app.url, origin)).status)),
    ).toEqual([200, 200, 403, 403, 403]);
    await app.stop();
  });

  test("the gateway allows any, without credentials, and answers a preflight without a login", async () => {
    const { status, headers } = await ask(stack.gateway.url, "/api/v1/users/usr_1", {
      method: "OPTIONS",
      headers: {
        origin: "https://app.example",
        "access-control-request-method": "PATCH",
        "access-control-request-headers": "authorization,if-match",
      },
    });
    expect(status).toBe(204);
    expect(headers).toMatchObject({
      "access-control-allow-origin": "*",
      "access-control-allow-headers": "authorization,if-match",
      "access-control-allow-methods": expect.stringContaining("PATCH"),
      "access-control-expose-headers": expect.stringMatching(/ETag.*RateLimit-Remaining/),
      "x-content-type-options": "nosniff",
    });
    expect(headers).not.toHaveProperty("access-control-allow-credentials");
  });
});

test("requests over MAX_IN_FLIGHT are shed, and probes are not", async () => {
  const app = await startApp("user", { DATABASE_URL: stack.database.url, MAX_IN_FLIGHT: "1" });
  const stop = new AbortController();
  const feed = await eventually(async () => {
    const response = await fetch(`${app.url}/api/v1/users/events`, { signal: stop.signal });
    return response.ok && response;
  });
  expect(await ask(app.url, "/api/v1/users")).toMatchObject({
    status: 429,
    headers: { "retry-after": "1" },
    json: { reason: "OVERLOADED" },
  });
  expect((await ask(app.url, "/readyz")).status).toBe(200);
  await feed.body?.cancel();
  stop.abort();
  await eventually(async () => (await ask(app.url, "/api/v1/users")).status === 200);
  await app.stop();
});
