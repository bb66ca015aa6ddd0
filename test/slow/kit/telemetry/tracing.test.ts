import { rmSync } from "node:fs";
import { afterAll, beforeAll, expect, test } from "vitest";
import { startCollector } from "../../../kit/telemetry/collector.js";
import { createTestDatabase, type TestDatabase } from "../../../support/database.js";
import { ask, startHttpServer } from "../../../support/http.js";
import { freePort, scratchFolder, spawnCli, startProcess } from "../../../support/process.js";
import { createKey, untilHealthy } from "../../../support/services.js";
import { eventually } from "../../../support/wait.js";

const DATA_DIR = scratchFolder();
let database: TestDatabase;
beforeAll(async () => {
  database = await createTestDatabase();
});
afterAll(async () => {
  await database.drop();
  rmSync(DATA_DIR, { recursive: true });
});

test("one trace runs from the gateway to SQL and to the outbound GET, and is flushed at shutdown", async () => {
  const { spans, ...collector } = await startCollector();
  const outboundHeaders: string[] = [];
  const target = await startHttpServer((request, response) => {
    outboundHeaders.push(...Object.keys(request.headers));
    response.end();
  });
  const port = await freePort();
  const up = spawnCli(
    ["up", "--user-port", "0", "--caller-port", "0", "--gateway-port", `${port}`],
    {
      DATA_DIR,
      DATABASE_URL: database.url,
      OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
      OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
      OTEL_BSP_SCHEDULE_DELAY: "600000",
    },
  );
  await eventually(() => up.output.stdout.includes("twotier is up"));
  const authorization = `Bearer ${await createKey(database.url)}`;
  const traceIds = ["1", "2", "3", "4"].map((digit) => digit.repeat(32));
  const send = (index: number, path: string, body?: object) =>
    ask(`http://127.0.0.1:${port}`, path, {
      body,
      headers: {
        authorization,
        "x-request-id": `r${index}`,
        traceparent: `00-${traceIds[index]}-${"a".repeat(16)}-01`,
        baggage: "a=b",
      },
    });

  // A new key's first use reloads the key table, which would show in its trace.
  await ask(`http://127.0.0.1:${port}`, "/api/v1/users", { headers: { authorization } });
  await send(0, "/api/v1/users/usr_1");
  await send(1, "/api/v1/users/usr_2");
  await send(2, "/api/v1/calls", { url: target.url.replace("//", "//me:hunter2@") });
  await send(3, "/api/v1/calls", { url: `http://127.0.0.1:${await freePort()}` });
  expect(spans).toEqual([]);
  expect(await up.stop()).toBe(0);
  await Promise.all([collector.stop(), target.stop()]);

  const chainOf = (parentId: string, traceId: string) =>
    spans
      .filter((span) => span.traceId === traceId && span.parentSpanId === parentId)
      .flatMap((span) => [span, ...chainOf(span.spanId, traceId)]);
  const chains = traceIds.map((traceId) => chainOf("a".repeat(16), traceId));
  const names = chains.map((chain) => chain.map(({ service, name }) => `${service}: ${name}`));
  const get = [
    "gateway: GET /api/v1/users/{id}",
    "gateway: user.v1.UserService/GetUser",
    "user-service: user.v1.UserService/GetUser",
    "user-service: SELECT",
  ];
  const call = [
    "gateway: POST /api/v1/calls",
    "gateway: caller.v1.CallerService/CallExternal",
    "caller-service: caller.v1.CallerService/CallExternal",
    "caller-service: GET",
  ];
  expect(names).toEqual([get, get, call, call]);
  expect(chains[2].map(({ status }) => status.code)).toEqual([0, 0, 0, 0]);
  expect(chains[3].map(({ status, events }) => [status.code, events[0].name])).toEqual(
    Array(4).fill([2, "exception"]),
  );

  const linked = spans
    .filter(({ name }) => name === "store call logs")
    .flatMap(({ links }) => links.map(({ spanId }) => spanId));
  expect(linked).toEqual([chains[2][2].spanId, chains[3][2].spanId]);
  expect(
    up
      .logs()
      .filter((line) => line.request_id === "r2")
      .map((line) => line.trace_id),
  ).toEqual([traceIds[2], traceIds[2]]);
  expect(outboundHeaders).toContain("authorization");
  expect(outboundHeaders.filter((name) => /trace|baggage|request-id/.test(name))).toEqual([]);
  expect(JSON.stringify(spans) + up.output.stdout).not.toContain("hunter2");
});

test("a collector that never answers harms no request and does not hold the exit", async () => {
  let exports = 0;
  const collector = await startHttpServer(() => void exports++);
  const user = await startProcess("user", {
    DATABASE_URL: database.url,
    OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
    OTEL_BSP_SCHEDULE_DELAY: "10",
  });
  await untilHealthy(user);
  for (let n = 0; n < 50; n++) expect((await ask(user.url, "/api/v1/users")).status).toBe(200);
  await eventually(() => exports > 0);
  expect(await user.stop()).toBe(0);
  await collector.stop();
});

test("without an endpoint the SDK is not even loaded", async () => {
  const loads = async (env: object) => {
    const caller = await startProcess("caller", {
      NODE_DEBUG: "module",
      OTEL_TRACES_EXPORTER: "none",
      ...env,
    });
    await caller.stop();
    return caller.output.stderr.includes("@opentelemetry/sdk-");
  };
  expect(await loads({ OTEL_EXPORTER_OTLP_ENDPOINT: "http://127.0.0.1:1" })).toBe(true);
  expect(await loads({})).toBe(false);
});
