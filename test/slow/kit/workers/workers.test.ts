import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { startWorkers } from "../../../kit/workers/start-workers.js";
import { testFolder } from "../../../local/stack.js";
import { createTestDatabase, type TestDatabase } from "../../../support/database.js";
import { startHttpServer } from "../../../support/http.js";
import { freePort, runCli } from "../../../support/process.js";
import { createKey } from "../../../support/services.js";
import { eventually } from "../../../support/wait.js";

let database: TestDatabase;
let target: Awaited<ReturnType<typeof startHttpServer>>;
const held: (() => void)[] = [];
beforeAll(async () => {
  database = await createTestDatabase();
  target = await startHttpServer((request, response) =>
    request.url === "/held" ? held.push(() => response.end()) : response.end("ok"),
  );
});
afterAll(async () => {
  await target.stop();
  await database.drop();
});

const start = (service: "user" | "caller" | "gateway", env: Record<string, string> = {}) =>
  startWorkers(service, {
    DATABASE_URL: database.url,
    CALLER_ALLOW_CIDRS: "127.0.0.1",
    CALLER_TIMEOUT_MS: "25000",
    ...env,
  });

test("a connection that was on its way to a worker that dies is not left waiting", async () => {
  const user = await start("user");
  const [doomed] = user.pidsOf("listening");
  process.kill(doomed, "SIGSTOP");
  let settled = 0;
  for (let turn = 0; turn < 4; turn++)
    void Promise.allSettled([user.send("/health")]).then(() => settled++);
  try {
    await expect.poll(() => settled).toBe(3);
  } finally {
    process.kill(doomed, "SIGKILL");
  }
  await expect.poll(() => settled).toBe(4);
});

test("workers share the gateway's rate limit", async () => {
  const away = `http://127.0.0.1:${await freePort()}`;
  const gateway = await start("gateway", { USER_SERVICE_URL: away, CALLER_SERVICE_URL: away });
  const authorization = `Bearer ${await createKey(database.url, { rateLimit: 6, scopes: ["other"] })}`;
  await expect
    .poll(async () =>
      (await Promise.all([1, 2].map(() => gateway.send("/readyz")))).map(({ status }) => status),
    )
    .toEqual([200, 200]);
  const replies = await Promise.all(
    Array.from({ length: 10 }, () => gateway.send("/api/v1/users", undefined, { authorization })),
  );
  expect(
    replies.map(({ status, headers }) => `${status} ${headers["ratelimit-remaining"]}`).sort(),
  ).toEqual([...[0, 1, 2, 3, 4, 5].map((left) => `403 ${left}`), ...Array(4).fill("429 0")]);
});

test("workers share the throttle, and finish their calls when they are stopped", async () => {
  const caller = await start("caller", { CALLER_HOST_RATE: "20", DATA_DIR: testFolder() });
  const began = performance.now();
  const replies = await Promise.all(
    Array.from({ length: 60 }, () => caller.send("/api/v1/calls", { url: target.url })),
  );
  // However slow the machine, one bucket gives no more than its fill and what it earned meanwhile.
  const most = 20 + (20 * (performance.now() - began)) / 1000;
  const passed = replies.filter(({ status }) => status === 200).length;
  expect([passed >= 20, passed <= most]).toEqual([true, true]);

  await eventually(
    async () => (await caller.send("/api/v1/calls", { url: target.url })).status === 200,
  );
  const url = `${target.url}/held`;
  const hold = () =>
    eventually(async () => {
      const reply = await caller.send("/api/v1/calls", { url });
      return reply.status !== 429 && reply;
    });
  const calls = [hold(), hold()];
  await expect.poll(() => held).toHaveLength(2);
  const exited = caller.stop();
  await expect.poll(() => caller.pidsOf("shutting down")).toHaveLength(3);
  for (const release of held) release();
  expect([...(await Promise.all(calls)).map(({ status }) => status), await exited]).toEqual([
    200, 200, 0,
  ]);
  expect(await database.query("SELECT 1 FROM call_logs WHERE url = $1", [url])).toHaveLength(2);
});

test("the journal's cap holds for all workers together, and any later number of them stores it", async () => {
  const DATA_DIR = testFolder();
  const env = { DATA_DIR, CALLER_JOURNAL_MAX_BYTES: "65536", CALLER_HOST_RATE: "0" };
  const DATABASE_URL = `postgres://nobody@127.0.0.1:${await freePort()}/away`;
  const url = `${target.url}/${"x".repeat(1000)}`;
  let dropped = 0;
  for (const [WORKERS, calls] of [
    ["1", 15],
    ["3", 30],
  ] as const) {
    const cutOff = await start("caller", { ...env, WORKERS, DATABASE_URL });
    for (let call = 0; call < calls; call++) await cutOff.send("/api/v1/calls", { url });
    dropped += await cutOff.metric("journal_dropped_records_total");
    expect(
      await runCli(["caller"], { ...env, WORKERS: "2", DATABASE_URL, PORT: "0" }),
    ).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/^twotier: another process is using the call journal.*\n$/),
    });
    await cutOff.stop("SIGKILL");
  }
  const files = readdirSync(DATA_DIR, { recursive: true, encoding: "utf8" }).filter((name) =>
    name.endsWith(".log"),
  );
  const bytes = files.reduce((sum, name) => sum + statSync(join(DATA_DIR, name)).size, 0);
  expect([bytes > 55_000, bytes <= 65_536, dropped > 0]).toEqual([true, true, true]);

  const caller = await start("caller", env);
  await expect.poll(() => caller.metric("journal_backlog_records")).toBe(0);
  expect(await database.query("SELECT 1 FROM call_logs WHERE url = $1", [url])).toHaveLength(
    45 - dropped,
  );
});
