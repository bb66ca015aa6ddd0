import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { create, toJsonString } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { expect, type TestContext, test } from "vitest";
import { createTestDatabase, type Query, startOwnPostgres } from "../../support/database.js";
import { ask } from "../../support/http.js";
import { pgbouncer, startPgBouncer } from "../../support/pgbouncer.js";
import { startPostgresServer } from "../../support/postgres-server.js";
import { freePort, runCli, spawnCli, startProcess } from "../../support/process.js";
import { compileProto } from "../../support/protos.js";
import { untilHealthy } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

// These tests mostly wait for the product's own timers, so they run side by side.

const MODULE = fileURLToPath(new URL("service.mjs", import.meta.url));
const { proto } = compileProto(`
  message Task { string request_id = 1; string text = 2; }
  service SourceService { rpc Submit(Task) returns (Task); rpc Work(Task) returns (Task); }
  service TargetService { rpc Work(Task) returns (Task); }`).getFile("lab.proto");
const file = { ...proto, dependency: [], sourceCodeInfo: undefined };
const LAB_PROTO = toJsonString(
  FileDescriptorSetSchema,
  create(FileDescriptorSetSchema, { file: [file] }),
);
const TABLES = `
  CREATE TABLE effects (kind text, text text);
  CREATE TABLE deliveries (kind text, text text, at timestamptz DEFAULT now());
  CREATE INDEX ON deliveries (text)`;
const JOBS = "twotier_source_jobs._private_jobs";
const TWO_MINUTES = 120_000;

/** A service in a process of its own, which can be killed and started again on its port. */
async function startLab({ onTestFinished }: TestContext, LAB_NAME: string, env: object) {
  const PORT = `${await freePort()}`;
  const url = `http://127.0.0.1:${PORT}`;
  const runs: ReturnType<typeof spawnCli>[] = [];
  const lab = {
    url,
    logs: () => runs.flatMap((run) => run.logs()),
    kill: () => runs.at(-1).stop("SIGKILL"),
    async start() {
      runs.push(spawnCli(["serve", MODULE], { LAB_NAME, LAB_PROTO, PORT, ...env }));
      await eventually(async () => {
        const isReady = await fetch(`${url}/readyz`).then(
          ({ ok }) => ok,
          () => false,
        );
        expect(isReady, JSON.stringify(runs.at(-1).output)).toBe(true);
      }, 60_000);
    },
    submit: (text: string) =>
      ask(url, "/lab.v1.SourceService/Submit", {
        body: { text, requestId: text },
        headers: { "content-type": "application/json" },
      }),
    /** Retries a 503, as a client does when the database is down or its pool is busy. */
    insist: (text: string) => eventually(async () => (await lab.submit(text)).status === 200),
    async expectCleanExit() {
      expect(await runs.at(-1).stop()).toBe(0);
      expect(runs.map(({ output }) => output.stderr).join("")).toBe("");
      expect(lab.logs().filter(({ err }) => err !== undefined)).toEqual([]);
    },
  };
  onTestFinished(async () => void (await lab.kill()));
  await lab.start();
  return lab;
}

const textsIn = async (query: Query, table: string, kind: string) =>
  (await query(`SELECT text FROM ${table} WHERE kind = $1`, [kind])).map(({ text }) => text).sort();

function untilFollowing(query: Query) {
  const withToken = "SELECT FROM twotier_source_jobs.followers WHERE resume_token <> ''";
  return eventually(async () => (await query(withToken)).length > 0);
}

/** Cuts long backoffs short, because a slow restart on a busy machine can make them minutes long. */
function untilDrained(query: Query) {
  return eventually(async () => {
    await sleep(250);
    await query(`UPDATE ${JOBS} SET run_at = now() WHERE run_at > now() + interval '10 seconds'`);
    return (await query(`SELECT FROM ${JOBS} LIMIT 1`)).length === 0;
  }, TWO_MINUTES);
}

test.concurrent("through kill -9, database crashes and a target that is down, every committed job takes effect once", {
  timeout: 600_000,
}, async (context) => {
  const postgres = await startOwnPostgres();
  context.onTestFinished(postgres.stop);
  const { query, url: DATABASE_URL } = postgres;
  await query(TABLES);
  const users = await startProcess("user", { DATABASE_URL });
  context.onTestFinished(async () => void (await users.stop("SIGKILL")));
  await untilHealthy(users);
  const target = await startLab(context, "target", { DATABASE_URL });
  const env = {
    DATABASE_URL,
    TARGET_SERVICE_URL: target.url,
    USER_SERVICE_URL: users.url,
    LAB_SCHEDULE: "* * * * *",
  };
  const replicas = [
    await startLab(context, "source", env),
    await startLab(context, "source", { ...env, WORKERS: "2" }),
  ];
  await untilFollowing(query);
  const [{ last_tick: firstMinute }] = await eventually(async () => {
    const rows = await query(
      `SELECT last_tick FROM twotier_source_jobs.schedules WHERE NOT EXISTS (SELECT FROM ${JOBS})`,
    );
    return rows.length > 0 && rows;
  });
  await query("DELETE FROM effects WHERE text = 'tick'");

  let isRunning = true;
  let rolledBack = 0;
  const acknowledged: string[] = [];
  async function produce(producer: number) {
    for (let n = 0; isRunning; n++) {
      const text = `${n % 4 === 3 ? "rollback" : "commit"}-${producer}-${n}`;
      const reply = await replicas[n % 2 === producer % 2 ? 0 : 1]
        .submit(text)
        .catch(() => undefined);
      if (reply?.status === 200) acknowledged.push(text);
      if (reply?.status === 409) rolledBack++;
      const user = { username: `u${producer}-${n}`, email: `u${producer}-${n}@x` };
      if (n % 4 === 0) await ask(users.url, "/api/v1/users", { body: user });
      await sleep(reply?.status === 200 ? 10 : 50);
    }
  }
  const load = Promise.all([0, 1, 2, 3].map(produce));
  function progress() {
    const before = acknowledged.length;
    return eventually(() => acknowledged.length > before + 40, 60_000);
  }
  async function crashDatabase() {
    await postgres.crash();
    await sleep(500);
    await postgres.start();
  }
  async function killAndRestart(lab: typeof target, downMs = 0) {
    await lab.kill();
    await sleep(downMs);
    await lab.start();
  }
  for (const fault of [
    () => killAndRestart(replicas[0]),
    crashDatabase,
    () => killAndRestart(target, 3000),
    () => killAndRestart(replicas[1]),
    crashDatabase,
    () => killAndRestart(replicas[0]),
  ]) {
    await progress();
    await fault();
  }
  await progress();
  isRunning = false;
  await load;
  await untilDrained(query);
  const userIds = (await query("SELECT 'usr_' || id AS id FROM users")).map(({ id }) => id).sort();
  await eventually(async () =>
    expect(await textsIn(query, "effects", "followed")).toEqual(userIds),
  );
  for (const lab of [...replicas, target]) await lab.expectCleanExit();

  const committed = await textsIn(query, "effects", "submitted");
  const own = await textsIn(query, "effects", "source");
  expect(acknowledged.filter((text) => !committed.includes(text))).toEqual([]);
  expect(own.filter((text) => text !== "tick")).toEqual(committed);
  expect(await textsIn(query, "effects", "target")).toEqual(committed);
  expect(await query("SELECT text FROM deliveries WHERE text LIKE 'rollback%'")).toEqual([]);
  // A tick that came just before the shutdown may still be waiting.
  const ticks = own.length - committed.length + (await query(`SELECT FROM ${JOBS}`)).length;
  const [{ last_tick: lastMinute }] = await query(
    "SELECT last_tick FROM twotier_source_jobs.schedules",
  );
  expect(ticks).toBe((lastMinute - firstMinute) / 60_000);

  const deliveries = (await query("SELECT FROM deliveries WHERE text <> 'tick'")).length;
  const retried = replicas
    .flatMap((replica) => replica.logs())
    .filter(({ msg }) => msg === "job will be retried");
  const interrupted = retried.filter(({ reason }) => reason === "INTERRUPTED").length;
  expect(Math.min(rolledBack, retried.length)).toBeGreaterThan(0);
  console.log(
    `${2 * committed.length} jobs committed and took effect once, in ${deliveries} deliveries; ` +
      `${retried.length} attempts failed, ${interrupted} of them by a crash; ` +
      `${2 * rolledBack} jobs rolled back and none ran; ${userIds.length} events; ${ticks} ticks`,
  );
});

test.concurrent.for(["is killed", "never answers"])(
  "a job runs again within two minutes if its handler %s",
  async (fault, context) => {
    const { url: DATABASE_URL, query, drop } = await createTestDatabase();
    context.onTestFinished(drop);
    await query(TABLES);
    const lab = await startLab(context, "source", { DATABASE_URL });
    await lab.insist("hangs once");
    await eventually(async () => (await query("SELECT FROM deliveries")).length === 1);
    if (fault === "is killed") {
      // The interrupted attempt must not count, even if it was the last one.
      await query(`UPDATE ${JOBS} SET max_attempts = 1`);
      await lab.kill();
      await lab.start();
    }
    await untilDrained(query);
    expect(await textsIn(query, "effects", "source")).toEqual(["hangs once"]);
    const { reason } = lab.logs().find(({ msg }) => msg === "job will be retried");
    expect(reason).toBe(fault === "is killed" ? "INTERRUPTED" : "DEADLINE_EXCEEDED");
    const [{ seconds }] = await query(
      "SELECT extract(epoch FROM max(at) - min(at))::int AS seconds FROM deliveries",
    );
    console.log(`a job whose handler ${fault} started again after ${seconds} s`);
  },
);

test.concurrent("an event is retried if its handler never returns", async (context) => {
  const { url: DATABASE_URL, query, drop } = await createTestDatabase();
  context.onTestFinished(drop);
  await query(TABLES);
  const users = await startProcess("user", { DATABASE_URL });
  context.onTestFinished(async () => void (await users.stop("SIGKILL")));
  await untilHealthy(users);
  const env = { DATABASE_URL, USER_SERVICE_URL: users.url, LAB_FOLLOWER_HANGS: "1" };
  const lab = await startLab(context, "source", env);
  await untilFollowing(query);
  await ask(users.url, "/api/v1/users", { body: { username: "ada", email: "a@x" } });
  await eventually(
    async () => expect(await textsIn(query, "effects", "followed")).toEqual(["usr_1"]),
    TWO_MINUTES,
  );
  expect(JSON.stringify(lab.logs())).toContain("DEADLINE_EXCEEDED");
  await lab.expectCleanExit();
});

test.concurrent.skipIf(!pgbouncer)(
  "behind PgBouncer, a role without DDL rights runs, lists and retries jobs",
  async (context) => {
    const server = await startPostgresServer();
    context.onTestFinished(server.stop);
    const { query } = server;
    const lab = { LAB_NAME: "source", LAB_PROTO };
    expect((await runCli(["migrate", MODULE], { ...lab, DATABASE_URL: server.url })).stdout).toBe(
      "applied source/twotier/idempotency_001.sql\napplied source/twotier/jobs_001.sql\n",
    );
    await query(`${TABLES};
    CREATE ROLE limited LOGIN PASSWORD 'secret';
    GRANT SELECT ON twotier_source_migrations TO limited;
    GRANT SELECT, INSERT, UPDATE, DELETE ON twotier_source_idempotency, effects, deliveries TO limited;
    GRANT USAGE ON SCHEMA twotier_source_jobs TO limited;
    GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA twotier_source_jobs TO limited`);
    const asRole = Object.assign(new URL(server.url), {
      username: "limited",
      password: "secret",
    }).href;
    const bouncer = await startPgBouncer(asRole, { poolSize: 2 });
    context.onTestFinished(bouncer.stop);
    const users = await startProcess("user", { DATABASE_URL: server.url });
    context.onTestFinished(async () => void (await users.stop("SIGKILL")));
    await untilHealthy(users);
    const env = { DATABASE_URL: bouncer.route(asRole), DATABASE_POOL_SIZE: "3" };
    const source = await startLab(context, "source", {
      ...env,
      USER_SERVICE_URL: users.url,
      LAB_SCHEDULE: "0 0 29 2 *",
    });
    const cli = (...args: string[]) => runCli(["jobs", ...args], env);

    const texts = Array.from({ length: 30 }, (_, n) => `job ${n}`).sort();
    // A lock stalls the small pool, so some requests get 503. Exactly the committed ones have a job.
    const locked = query("DO $$ BEGIN LOCK effects; PERFORM pg_sleep(3.5); END $$");
    const statuses = await Promise.all(
      texts.map(async (text) => (await source.submit(text)).status),
    );
    await locked;
    await untilDrained(query);
    const committed = await textsIn(query, "effects", "submitted");
    const rejected = texts.filter((_, n) => statuses[n] === 503);
    expect(await textsIn(query, "effects", "source")).toEqual(committed);
    expect([...new Set([...committed, ...rejected])].sort()).toEqual(texts);
    console.log(
      `with a stalled pool, ${rejected.length} requests got 503; ${committed.length} committed and ran`,
    );

    await source.insist("fails once");
    await Promise.all(texts.map(source.insist));
    await eventually(async () => expect(await textsIn(query, "effects", "source")).toEqual(texts));
    await untilFollowing(query);
    await ask(users.url, "/api/v1/users", { body: { username: "ada", email: "a@x" } });
    await eventually(async () =>
      expect(await textsIn(query, "effects", "followed")).toEqual(["usr_1"]),
    );

    // Two jobs of other releases: a replica with `Fresh` is running, and the last with `Gone` has stopped.
    for (const [task, age] of [
      ["Gone", "1 hour"],
      ["Fresh", "-1 hour"],
    ]) {
      const payload = {
        method: `lab.v1.SourceService/${task}`,
        request: "",
        requestId: "r",
        maxAttempts: 25,
      };
      await query("INSERT INTO twotier_source_jobs.methods VALUES ($1, now() - $2::interval)", [
        task,
        age,
      ]);
      await query("SELECT twotier_source_jobs.add_job($1, $2)", [task, payload]);
    }
    await eventually(
      async () =>
        expect((await ask(source.url, "/metrics")).text).toMatch(
          /twotier_jobs\{state="waiting"\} 1\n.*twotier_jobs\{state="failed"\} 2\n.*oldest_waiting_seconds [1-9]/s,
        ),
      60_000,
    );
    expect(source.logs().filter(({ msg }) => msg === "job failed")).toMatchObject([
      { reason: "GONE" },
      { reason: "UNKNOWN_METHOD", route: "/lab.v1.SourceService/Gone" },
    ]);
    expect((await cli("list", "--state", "failed")).stdout.split("\n")).toEqual([
      expect.stringMatching(/^SERVICE +ID +STATE/),
      expect.stringMatching(/^source +\d+ +failed +lab.v1.SourceService\/Work +1 .* GONE: gone$/),
      expect.stringMatching(/\/Gone .* UNKNOWN_METHOD: no running replica has this method$/),
      "",
    ]);
    const id = source.logs().find(({ reason }) => reason === "GONE").job_id;
    expect(await cli("retry", id, "x'")).toEqual({
      code: 1,
      stdout: "retrying 1 job\n",
      stderr: "twotier: these jobs are running or do not exist: x'\n",
    });
    await eventually(async () =>
      (await textsIn(query, "effects", "source")).includes("fails once"),
    );
    await source.expectCleanExit();
    expect((await cli("retry", "--all")).stdout).toBe("retrying 1 job\n");
    expect((await cli("retry")).stderr).toContain("either job ids or --all");
    expect((await cli("list", "--service", "user")).stderr).toContain("--service: source");
  },
);

test.concurrent("a failover keeps the acknowledged jobs, and a replay waits for the standby", async (context) => {
  const old = await startPostgresServer();
  context.onTestFinished(old.stop);
  await old.query(TABLES);
  const next = await old.copy({ standby: true });
  context.onTestFinished(next.stop);
  async function requireStandby(name: string) {
    await old.query(`ALTER SYSTEM SET synchronous_standby_names = '${name}'`);
    await old.query("SELECT pg_reload_conf()");
    const synchronous = "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'";
    await eventually(async () => (await old.query(synchronous)).length === (name === "*" ? 1 : 0));
  }
  await requireStandby("*");
  const { username, password } = new URL(old.url);
  const hosts = `127.0.0.1:${old.port},127.0.0.1:${next.port}`;
  const DATABASE_URL = `postgres://${username}:${password}@${hosts}/postgres?target_session_attrs=read-write`;
  const source = await startLab(context, "source", { DATABASE_URL });

  await source.insist("replayed");
  await untilDrained(old.query);
  await requireStandby("absent");
  expect((await source.submit("replayed")).status).toBe(503);
  await requireStandby("*");

  const texts = Array.from({ length: 100 }, (_, n) => `job ${n}`);
  await Promise.all(texts.slice(0, 50).map(source.insist));
  await old.crash();
  await next.query("SELECT pg_promote()");
  await Promise.all(texts.slice(25).map(source.insist));
  await untilDrained(next.query);
  expect(await textsIn(next.query, "effects", "source")).toEqual([...texts, "replayed"].sort());
  await source.expectCleanExit();
});
