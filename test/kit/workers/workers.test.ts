import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { testFolder } from "../../local/stack.js";
import { createTestDatabase, type TestDatabase } from "../../support/database.js";
import { ask, startHttpServer } from "../../support/http.js";
import { freePort, runCli, startProcess } from "../../support/process.js";
import { createKey, untilHealthy } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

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

async function start(service: "user" | "caller" | "gateway", env: Record<string, string> = {}) {
  const shared = {
    DATABASE_URL: database.url,
    CALLER_ALLOW_CIDRS: "127.0.0.1",
    CALLER_TIMEOUT_MS: "25000",
  };
  const run = await startProcess(service, { WORKERS: "2", ...shared, ...env });
  onTestFinished(async () => void (await run.stop("SIGKILL")));
  // A connection for each request, so that the workers take turns.
  const send = (path: string, body?: object, headers = {}) =>
    ask(run.url, path, { body, headers: { connection: "close", ...headers } });
  const pidsOf = (message: string) => [
    ...new Set(
      run
        .logs()
        .filter(({ msg }) => msg === message)
        .map(({ pid }) => pid),
    ),
  ];
  await expect.poll(() => pidsOf("listening")).toHaveLength(Number(env.WORKERS ?? 2));
  const metric = async (pattern: string) =>
    Number(
      new RegExp(`^twotier_${pattern}\\S* (\\S+)$`, "m").exec((await send("/metrics")).text)?.[1],
    );
  return { ...run, send, pidsOf, metric };
}

/** A process that has ended stays listed until its new parent reaps it, which a container may never do. */
function isRunning(pid: number) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

test("two workers are one service, which replaces a dead one and leaves none behind", async () => {
  const user = await start("user", { DATABASE_POOL_SIZE: "5" });
  await untilHealthy(user);
  const gets = async (count: number) => {
    for (let turn = 0; turn < count; turn++) await user.send("/api/v1/users/none");
  };
  const counted = () => user.metric("requests_total\\{(?=.*users/)");
  await gets(10);
  await expect.poll(() => user.pidsOf("request")).toHaveLength(2);
  await expect.poll(counted).toBe(10);
  expect([await counted(), await user.metric("db_pool_limit")]).toEqual([10, 5]);

  process.kill(user.pidsOf("listening")[0], "SIGKILL");
  await expect.poll(() => user.pidsOf("listening")).toHaveLength(3);
  await gets(4);
  await expect.poll(counted).toBe(14);
  expect(await user.metric("db_pool_limit")).toBe(5);

  expect(user.pidsOf("listening").map(isRunning)).toEqual([false, true, true]);
  await user.stop("SIGKILL");
  await expect.poll(() => user.pidsOf("listening").some(isRunning)).toBe(false);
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

test.each([
  [{ WORKERS: "0" }, "WORKERS takes a whole number from 1 to 256, or auto"],
  [{ WORKERS: "2" }, "DATABASE_URL is not set"],
  [
    { WORKERS: "3", DATABASE_URL: "postgres://127.0.0.1:1/x", DATABASE_POOL_SIZE: "2" },
    "WORKERS takes at most 2",
  ],
  [
    { WORKERS: "3", DATABASE_URL: "postgres://127.0.0.1:1/x?pool_max_conns=2" },
    "WORKERS takes at most 2",
  ],
  [
    { WORKERS: "13", DATABASE_URL: "host=127.0.0.1 port=1 pool_max_conns=12" },
    "WORKERS takes at most 12",
  ],
])("a start with %j stops with one line", async (env, line) => {
  const { code, stderr } = await runCli(["user"], env);
  expect([code, stderr]).toEqual([1, expect.stringMatching(new RegExp(`^twotier: ${line}.*\n$`))]);
});
