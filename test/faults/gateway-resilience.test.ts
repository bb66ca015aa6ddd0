import { once } from "node:events";
import http2 from "node:http2";
import type { AddressInfo } from "node:net";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { allClients, refusalOf } from "../support/clients.js";
import { ask, startHttpServer } from "../support/http.js";
import { freePort, startProcess } from "../support/process.js";
import { type Stack, startApp, startStack, untilHealthy } from "../support/services.js";
import { eventually } from "../support/wait.js";

let stack: Stack;
beforeAll(async () => {
  stack = await startStack({ CALLER_TIMEOUT_MS: "25000" });
});
afterAll(() => stack.stop());

async function gatewayTo(backends: Record<string, string>) {
  const gateway = await startApp("gateway", { ...stack.gatewayEnv, ...backends });
  onTestFinished(gateway.stop);
  const send = (path: string, body?: object, headers = {}) =>
    ask(gateway.url, `/api/v1/${path}`, { body, headers: { ...stack.auth, ...headers } });
  const breaker = async (name: string) =>
    new RegExp(`twotier_breaker_open{backend="${name}.*} (\\d)`).exec(
      (await ask(gateway.url, "/metrics")).text,
    )?.[1];
  return { ...gateway, send, breaker };
}

test("a hundred calls to a dead target are a hundred 502s, and the breaker stays closed", async () => {
  const gateway = await gatewayTo({});
  const url = `http://127.0.0.1:${await freePort()}/`;
  for (let n = 0; n < 100; n++) expect((await gateway.send("calls", { url })).status).toBe(502);
  expect(await gateway.breaker("caller")).toBe("0");
});

test("a killed or frozen back end gives 503, spares the other, and returns by itself", async () => {
  const env = { DATABASE_URL: stack.database.url, PORT: `${await freePort()}` };
  let user = await startProcess("user", env);
  onTestFinished(() => void user.stop("SIGKILL"));
  await untilHealthy(user);
  const gateway = await gatewayTo({ USER_SERVICE_URL: user.url });
  const clients = Object.entries(allClients({ ...stack, gateway })).flatMap(([name, client]) =>
    name.endsWith("gateway") ? client : [],
  );
  const feeds = clients.map((client) =>
    client.watch("", new AbortController().signal)[Symbol.asyncIterator](),
  );
  await Promise.all(feeds.map((feed) => feed.next()));

  await user.stop("SIGKILL");
  for (const feed of feeds)
    expect((await refusalOf(feed.next())).reason).toBe("BACKEND_UNAVAILABLE");
  for (const client of clients)
    expect((await refusalOf(client.call("ListUsers"))).reason).toBe("BACKEND_UNAVAILABLE");
  for (let n = 0; n < 5; n++)
    expect(await gateway.send("users")).toMatchObject({
      status: 503,
      headers: { "retry-after": "1" },
    });
  expect([await gateway.breaker("user"), (await gateway.send("calls")).status]).toEqual(["1", 200]);

  user = await startProcess("user", env);
  await eventually(async () => (await gateway.send("users")).status === 200);
  expect(await gateway.breaker("user")).toBe("0");

  user.child.kill("SIGSTOP");
  expect((await gateway.send("users")).json.reason).toBe("BACKEND_UNAVAILABLE");
  user.child.kill("SIGCONT");
  await eventually(async () => (await gateway.send("users")).status === 200);
});

test("only requests that are safe to repeat are retried, and each carries a deadline", async () => {
  const seen: http2.IncomingHttpHeaders[] = [];
  const flaky = http2.createServer().listen(0, "127.0.0.1");
  flaky.on("stream", (stream, headers) => {
    seen.push(headers);
    stream.on("error", () => {}).close(http2.constants.NGHTTP2_INTERNAL_ERROR);
  });
  await once(flaky, "listening");
  onTestFinished(() => void flaky.close());
  const url = `http://127.0.0.1:${(flaky.address() as AddressInfo).port}`;

  async function attempts(path: string, body?: object, headers?: object) {
    seen.length = 0;
    const gateway = await gatewayTo({ USER_SERVICE_URL: url, CALLER_SERVICE_URL: url });
    expect((await gateway.send(path, body, headers)).status).toBe(503);
    expect(Number(seen[0]["connect-timeout-ms"])).toBeGreaterThan(0);
    expect(seen[0]).not.toHaveProperty("authorization");
    return seen.length;
  }
  expect(await attempts("users/usr_1")).toBe(3);
  expect(await attempts("users", {}, { "idempotency-key": "k" })).toBe(3);
  expect(await attempts("users", {})).toBe(1);
  expect(await attempts("calls", { url }, { "idempotency-key": "k" })).toBe(1);
});

test("a client that leaves, or whose deadline passes, ends the outbound call across the hop", async () => {
  let open = 0;
  const target = await startHttpServer((_request, response) => {
    open += 1;
    response.on("close", () => {
      open -= 1;
    });
  });
  onTestFinished(async () => void (await target.stop()));
  const body = JSON.stringify({ url: target.url });
  const headers = { ...stack.auth, "content-type": "application/json" };
  const rpcPath = "/caller.v1.CallerService/CallExternal";
  const reasons = async () =>
    (
      await stack.database.query("SELECT error_reason FROM call_logs WHERE url LIKE $1", [
        `${target.url}%`,
      ])
    ).map((row) => row.error_reason);

  for (const path of ["/api/v1/calls", rpcPath]) {
    const leave = new AbortController();
    const call = fetch(stack.gateway.url + path, {
      method: "POST",
      body,
      headers,
      signal: leave.signal,
    });
    await eventually(() => open === 1);
    leave.abort();
    await expect(call).rejects.toThrow();
    await eventually(() => open === 0);
  }
  const late = await ask(stack.gateway.url, rpcPath, {
    body,
    headers: { ...headers, "connect-timeout-ms": "300" },
  });
  expect(late.json.code).toBe("deadline_exceeded");
  await eventually(async () => open === 0 && (await reasons()).length === 3);
  expect((await reasons()).sort()).toEqual(["CANCELED", "CANCELED", "DEADLINE_EXCEEDED"]);
});
