import { setTimeout as sleep } from "node:timers/promises";
import { create } from "@bufbuild/protobuf";
import { sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/node-postgres";
import { Kysely, PostgresDialect } from "kysely";
import { expect, onTestFinished, test, vi } from "vitest";
import { DomainError, invalidInput } from "../../../src/kit/index.js";
import { ask } from "../../support/http.js";
import { compileProto } from "../../support/protos.js";
import { eventually } from "../../support/wait.js";
import { Lab, newDatabase, Peer, startLab } from "./lab.js";

const { work } = Lab.method;
const DAY_MS = 86_400_000;
const TABLE = "twotier_lab_jobs._private_jobs";
const reasons = (attempts) => attempts.map(({ error }) => error?.reason ?? "ok");

test("a job exists only if its transaction commits, passes the middleware, and leaves no row", async () => {
  const database = await newDatabase();
  const seen = [];
  const prepare = ({ use }) =>
    use(({ method, context }, next) => {
      seen.push([method.name, context.principal, context.auth]);
      return next();
    });
  // One connection is enough for the engine and the handlers.
  const env = { DATABASE_POOL_SIZE: "1" };
  const lab = await startLab(database.url, { isLive: true, prepare, env });
  const addIn = (text, fails) =>
    lab.kit.database.transaction(async (transaction) => {
      await lab.jobs.add(work, { text }, { transaction });
      if (fails) throw new Error("rolled back");
    });
  await expect(addIn("no", true)).rejects.toThrow("rolled back");
  await addIn("yes");
  await eventually(() => lab.calls.length > 0);
  await lab.stop();

  expect([lab.texts(), seen]).toEqual([["yes"], [["Work", "job:lab", undefined]]]);
  expect(await database.query(`SELECT FROM ${TABLE}`)).toEqual([]);
  expect(lab.logs.find(({ msg }) => msg === "job")).toMatchObject({
    route: "/lab.v1.LabService/Work",
    request_id: lab.calls[0].context.requestId,
    attempt: 1,
  });
});

test.each([
  [
    "Kysely",
    (pool, text) =>
      new Kysely({ dialect: new PostgresDialect({ pool }) })
        .insertInto("notes")
        .values({ text })
        .execute(),
  ],
  ["Drizzle", (pool, text) => drizzle(pool).execute(sql`INSERT INTO notes VALUES (${text})`)],
])("a job commits and rolls back together with the queries of %s", async (_orm, insert) => {
  const { url, query } = await newDatabase();
  await query("CREATE TABLE notes (text text CHECK (text <> 'rejected'))");
  const lab = await startLab(url, { env: { DATABASE_POOL_SIZE: "1" } });
  const save = (text) =>
    lab.kit.database.transaction(async (transaction) => {
      await lab.jobs.add(work, { text }, { transaction });
      await insert(transaction.pool, text);
      if (text === "thrown") throw new Error("rolled back");
    });
  await expect(save("thrown")).rejects.toThrow("rolled back");
  await expect(save("rejected")).rejects.toThrow();
  await save("kept");
  await lab.runJobs();
  expect([lab.texts(), await query("SELECT * FROM notes")]).toEqual([["kept"], [{ text: "kept" }]]);
});

test("retries keep their request_id, stop at the limit, and skip errors that cannot get better", async () => {
  const database = await newDatabase();
  function handle({ text }) {
    if (text === "invalid") throw invalidInput({ field: "text", message: "is wrong" });
    if (text === "new") throw new DomainError("unimplemented", "UNKNOWN_METHOD", "no such method");
    throw new TypeError("a bug with \0 and \ud800");
  }
  const lab = await startLab(database.url, { handle });
  const request = create(work.input, { text: "bug" });
  await lab.jobs.add(work, request, { maxAttempts: 3 });
  await lab.jobs.add(work, { text: "invalid", requestId: "mine" });
  await lab.jobs.add(work, { text: "new" });
  expect(reasons(await lab.runJobs())).toEqual(["INTERNAL", "INVALID_INPUT", "UNKNOWN_METHOD"]);
  for (let round = 0; round < 8; round++) await lab.runJobs({ aheadMs: DAY_MS });

  const idsOf = (text) =>
    lab.calls.filter((call) => call.text === text).map((call) => call.requestId);
  expect(idsOf("bug")).toEqual(Array(3).fill(lab.calls[0].context.requestId));
  expect([idsOf("invalid"), request.requestId]).toEqual([["mine"], ""]);
  expect(await database.query(`SELECT attempts, last_error FROM ${TABLE} ORDER BY id`)).toEqual([
    { attempts: 3, last_error: "INTERNAL: a bug with   and \ufffd" },
    { attempts: 1, last_error: "INVALID_INPUT: invalid input; text is wrong" },
    { attempts: 7, last_error: "UNKNOWN_METHOD: no such method" },
  ]);
  expect(lab.logs.find(({ reason }) => reason === "INTERNAL").err.stack).toContain("jobs.test.ts");
  expect((await ask(lab.url, "/metrics")).text).toContain(
    'twotier_job_attempts_total{method="lab.v1.LabService/Work",outcome="failed"} 3',
  );
});

test("a delay holds a job back, and a key replaces a waiting job but not a running one", async () => {
  const handle = ({ text }, _context, { jobs }) =>
    text === "second" ? jobs.add(work, { text: "third" }, { key: "k" }) : undefined;
  const lab = await startLab((await newDatabase()).url, { handle });
  for (const text of ["first", "second"])
    await lab.jobs.add(work, { text }, { key: "k", delayMs: DAY_MS });
  expect(await lab.runJobs({ aheadMs: DAY_MS / 2 })).toEqual([]);
  await lab.runJobs({ aheadMs: DAY_MS / 2 });
  expect(lab.texts()).toEqual(["second", "third"]);
});

test("a job that is replaced during an attempt that fails is not kept as failed", async () => {
  async function handle({ text }, _context, { jobs }) {
    if (text === "old") await jobs.add(work, { text: "new" }, { key: "k" });
    if (text !== "new") throw new DomainError("unavailable", "DOWN", "try again");
  }
  const { url, query } = await newDatabase();
  const lab = await startLab(url, { handle });
  await lab.jobs.add(work, { text: "old" }, { key: "k" });
  await lab.jobs.add(work, { text: "other" }, { key: "other" });
  await lab.runJobs();
  expect(lab.texts()).toEqual(expect.arrayContaining(["old", "other", "new"]));
  expect(await query(`SELECT key FROM ${TABLE}`)).toEqual([{ key: "other" }]);
});

test("a keyed job is not lost if the one that it would replace starts at that moment", async () => {
  const { url, query } = await newDatabase();
  const lab = await startLab(url);
  await lab.jobs.add(work, { text: "first" }, { key: "k" });
  let adding: Promise<void>;
  await lab.kit.database.transaction(async (worker) => {
    await worker.query(`UPDATE ${TABLE} SET locked_at = now(), locked_by = 'a worker'`);
    adding = lab.jobs.add(work, { text: "second" }, { key: "k" });
    const blocked =
      "SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()";
    await eventually(async () => (await query(blocked)).length > 0);
  });
  await adding;
  await lab.runJobs();
  expect(lab.texts()).toEqual(["second"]);
});

test("a job for another service runs after a restart that never names that service", async () => {
  const { url } = await newDatabase();
  const peer = await startLab(url, { name: "peer", service: Peer });
  const env = { PEER_SERVICE_URL: peer.url };
  const before = await startLab(url, { env });
  await before.jobs.add(Peer.method.work, { text: "é" });
  await before.stop();

  expect(await peer.runJobs()).toEqual([]);
  const after = await startLab(url, { env });
  expect(await after.runJobs()).toEqual([{ method: "lab.v1.PeerService/Work", error: undefined }]);
  const [{ text, requestId, context }] = peer.calls;
  expect([text, requestId, context.principal]).toEqual(["é", context.requestId, "job:lab"]);
});

test("a job outlives a release that changes its message, and an old replica leaves a new method alone", async () => {
  const service = compileProto(`
    message Task { string request_id = 1; string title = 2; int32 added = 3; }
    service LabService { rpc Work(Task) returns (Task); rpc Fresh(Task) returns (Task); }
  `).getService("lab.v1.LabService");
  const { url } = await newDatabase();
  const [old, next] = [await startLab(url), await startLab(url, { service })];
  await next.jobs.add(service.method.fresh, { title: "new" });
  expect(await old.runJobs()).toEqual([]);
  await old.jobs.add(work, { text: "old" });
  await next.runJobs();
  expect(next.calls).toMatchObject([{ title: "new" }, { title: "old", added: 0 }]);
});

test("installations in two schemas of one database do not share their jobs", async () => {
  const { url, query } = await newDatabase();
  await query(`CREATE SCHEMA "Staging $&"`);
  const staging = await startLab(
    `${url}${url.includes("?") ? "&" : "?"}search_path=${encodeURIComponent('"Staging $&"')}`,
  );
  const production = await startLab(url);
  await staging.jobs.add(work, {});
  expect([reasons(await production.runJobs()), reasons(await staging.runJobs())]).toEqual([
    [],
    ["ok"],
  ]);
});

test("adds go on after the engine's 32-bit sequence has run out", async () => {
  const { url, query } = await newDatabase();
  const lab = await startLab(url);
  await lab.runJobs();
  await query(
    "SELECT setval(pg_get_serial_sequence('twotier_lab_jobs._private_tasks', 'id'), 2147483646)",
  );
  for (const text of "abcd") await lab.jobs.add(work, { text });
  await lab.runJobs();
  expect(lab.texts()).toEqual([..."abcd"]);
});

test("a shutdown waits for the running jobs, and starts no more", async () => {
  const database = await newDatabase();
  const steps = [];
  const finish = [];
  const lab = await startLab(database.url, {
    isLive: true,
    env: { JOB_CONCURRENCY: "2" },
    prepare: ({ onStop }) => onStop(() => steps.push("onStop")),
    async handle() {
      await new Promise((resolve) => finish.push(resolve));
      steps.push("job");
    },
  });
  for (const text of "abc") await lab.jobs.add(work, { text });
  await eventually(() => finish.length === 2);
  const stopped = lab.stop();
  await sleep(100);
  for (const resolve of finish) resolve();
  await stopped;
  expect(steps).toEqual(["job", "job", "onStop"]);
  expect(await database.query(`SELECT attempts FROM ${TABLE}`)).toEqual([{ attempts: 0 }]);
});

test("each tick adds one job across replicas, and the ticks of an outage become one", async () => {
  vi.useFakeTimers({ toFake: ["Date"], now: new Date("2030-01-01T02:59:30Z") });
  onTestFinished(() => void vi.useRealTimers());
  const { url, query } = await newDatabase();
  const prepare = ({ jobs }) => {
    jobs.schedule("minutely", "* * * * *", work, { text: "minutely" });
    jobs.schedule("nightly", "0 3 * * *", work, { text: "nightly" });
  };
  const replicas = await Promise.all([1, 2].map(() => startLab(url, { isLive: true, prepare })));
  const calls = () => replicas.flatMap((replica) => replica.calls);
  async function runUntil(time: string) {
    vi.setSystemTime(new Date(time));
    const reached =
      "SELECT FROM twotier_lab_jobs.schedules WHERE last_tick = date_trunc('minute', $1::timestamptz)";
    while (
      (await query(reached, [time])).length < 2 ||
      (await query(`SELECT FROM ${TABLE}`)).length > 0
    )
      await sleep(25);
    return ["minutely", "nightly"].map(
      (name) => calls().filter(({ text }) => text === name).length,
    );
  }
  expect(await runUntil("2030-01-01T02:59:40Z")).toEqual([0, 0]);
  expect(await runUntil("2030-01-01T03:00:00Z")).toEqual([1, 1]);
  expect(await runUntil("2030-01-01T03:01:00Z")).toEqual([2, 1]);
  expect(await runUntil("2030-01-04T12:00:00Z")).toEqual([3, 2]);
  expect(new Set(calls().map(({ requestId }) => requestId)).size).toBe(5);
});

test("a mistake gets a clear error at once", async () => {
  const { url, query } = await newDatabase();
  const lab = await startLab(url, {
    prepare: ({ jobs }) => jobs.schedule("a", "0 0 1 1 *", work, {}),
  });
  for (const [message, ...call] of [
    [
      "lab.v1.LabService/Spell cannot be a job, because it is a streaming method",
      Lab.method.spell,
      {},
    ],
    [/has \d+ bytes; the limit is 1 MiB/, work, { text: "x".repeat(2 ** 20) }],
    ["PEER_SERVICE_URL is not set", Peer.method.work, {}],
    ["key takes 1 to 512", work, {}, { key: "" }],
    ["delayMs takes", work, {}, { delayMs: Number.NaN }],
    ["maxAttempts takes", work, {}, { maxAttempts: 0 }],
  ])
    await expect(lab.jobs.add(...call)).rejects.toThrow(message);
  expect(await query(`SELECT FROM ${TABLE}`)).toEqual([]);
  expect(() => lab.jobs.schedule("late", "* * * * *", work, {})).toThrow(
    "only be called in create",
  );
  expect(reasons(await lab.runJobs({ schedule: "a" }))).toEqual(["ok"]);

  for (const [message, prepare] of [
    [
      "'61' in minutes range in the schedule a",
      (jobs) => jobs.schedule("a", "61 * * * *", work, {}),
    ],
    ["'@daily' in the schedule a", (jobs) => jobs.schedule("a", "@daily", work, {})],
    ["the schedule a never runs", (jobs) => jobs.schedule("a", "0 0 30 2 *", work, {})],
    ["streaming method", (jobs) => jobs.schedule("a", "* * * * *", Lab.method.spell, {})],
    [
      "twice with the name a",
      (jobs) => [1, 2].map(() => jobs.schedule("a", "* * * * *", work, {})),
    ],
    ["Spell cannot be followed", (jobs) => jobs.follow("a", Lab.method.spell, { onEvent() {} })],
  ])
    await expect(startLab(url, { prepare: ({ jobs }) => prepare(jobs) })).rejects.toThrow(message);
});
