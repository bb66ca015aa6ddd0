// Jobs: the rate beside the bare engine, the rate with ten times the backlog, the time from commit
// to start, and what a service without jobs costs beside another build of twotier.
// Run `npm run build`, then `node bench/jobs.mjs [jobs] [rounds] [folder of the other build]`.
// BENCH_DATABASE_URL is honoured.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { Logger, run, runMigrations } from "graphile-worker";
import pg from "pg";
import pino from "pino";
import { UserService } from "../dist/gen/user/v1/user_pb.js";
import { startService } from "../dist/kit/app/start-service.js";
import { cli, openPostgres } from "./databases.mjs";
import { median, quantile } from "./stats.mjs";
import { table, whole } from "./table.mjs";

const [count, rounds] = [Number(process.argv[2] ?? 10_000), Number(process.argv[3] ?? 5)];
const otherBuild = process.argv[4];
const CONCURRENCY = 10;
const OURS = "twotier_bench_jobs";
const { createUser } = UserService.method;
const request = { username: "ada", email: "ada@example.com" };

const folder = mkdtempSync(join(tmpdir(), "twotier-bench-"));
const exits = [() => rmSync(folder, { recursive: true, force: true })];
// Each job's log line is written, as in production.
const logger = pino(pino.destination({ dest: join(folder, "log"), sync: false }));
const silent = new Logger(() => () => {});

/** Starts a service whose one job calls `onJob`. */
async function startOurs(url, onJob, manualJobs = false) {
  let kit;
  function create(context) {
    kit = context;
    const answer = async () => onJob() ?? {};
    return Object.fromEntries(UserService.methods.map(({ localName }) => [localName, answer]));
  }
  const env = { DATABASE_URL: url, PORT: "0", JOB_CONCURRENCY: `${CONCURRENCY}` };
  const definition = { name: "bench", service: UserService, jobs: true, create };
  const app = await startService(definition, { env, logger, manualJobs });
  while (!(await kit.database.ping())) await sleep(20);
  return { ...kit, stop: app.stop };
}

/** Starts the engine with its defaults, and as many workers and connections as ours. */
function startBare(url, onJob) {
  const options = { connectionString: url, concurrency: CONCURRENCY, noHandleSignals: true };
  return run({
    ...options,
    logger: silent,
    crontab: "",
    taskList: { CreateUser: async () => onJob() },
  });
}

/** Jobs a second for `count` jobs, taken from a backlog of the given size. */
async function rate({ admin, url, payload }, start, schema, backlog) {
  await admin.query(`TRUNCATE ${schema}._private_jobs`);
  await admin.query(
    `SELECT count(*) FROM ${schema}.add_jobs(ARRAY(
       SELECT ('CreateUser', $1::json, NULL, now() - n * interval '1 ms', NULL, NULL, NULL, NULL)::${schema}.job_spec
       FROM generate_series(1, $2) n))`,
    [payload, backlog],
  );
  await admin.query(`VACUUM ANALYZE ${schema}._private_jobs`);
  const times = [];
  const running = await start(url, () => void times.push(performance.now()));
  while (times.length < count) await sleep(20);
  await running.stop();
  return ((count - 1) / (times[count - 1] - times[0])) * 1000;
}

/** Milliseconds from each commit to its job's start. The pauses let the polling slow down again. */
async function latencies(url, samples) {
  let onStart;
  const { database, jobs, stop } = await startOurs(url, () => void onStart(performance.now()));
  const results = [];
  while (results.length < samples) {
    await sleep(1000 + Math.random() * 500);
    const started = new Promise((resolve) => {
      onStart = resolve;
    });
    await database.transaction((transaction) => jobs.add(createUser, request, { transaction }));
    const committedAt = performance.now();
    results.push((await started) - committedAt);
  }
  await stop();
  return results;
}

/** Milliseconds until the user service listens, and its resident memory in MB a second later. */
async function startCost(command, url) {
  const startedAt = performance.now();
  const child = spawn(process.execPath, [command, "user"], {
    env: { DATABASE_URL: url, PORT: "0", DATA_DIR: folder },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const exited = once(child, "exit");
  for await (const line of createInterface(child.stdout)) if (line.includes('"listening"')) break;
  const ms = performance.now() - startedAt;
  await sleep(1000);
  const kilobytes = /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))[1];
  child.kill("SIGKILL");
  await exited;
  return { ms, megabytes: kilobytes / 1024 };
}

try {
  const postgres = await openPostgres(folder, (step) => exits.push(step));
  const { url } = await postgres.database("jobs", 0, []);
  const admin = new pg.Client(url);
  await admin.connect();
  exits.push(() => admin.end());
  await runMigrations({ connectionString: url, logger: silent });
  // Both sides get copies of one real job.
  const seeder = await startOurs(url, () => {}, true);
  await seeder.jobs.add(createUser, request);
  await seeder.stop();
  const [{ payload }] = (await admin.query(`SELECT payload::text FROM ${OURS}._private_jobs`)).rows;

  const sides = [
    ["graphile-worker alone", startBare, "graphile_worker", count],
    ["twotier", startOurs, OURS, count],
    ["twotier, ten times the backlog", startOurs, OURS, count * 10],
  ];
  const rates = sides.map(() => []);
  for (let round = 0; round < rounds; round++)
    for (const [index, [, ...side]] of sides.entries()) {
      await postgres.checkpoint();
      rates[index].push(await rate({ admin, url, payload }, ...side));
    }
  const medians = rates.map(median);
  const shareOf = (index) =>
    index === 0 ? "" : `${whole((100 * medians[index]) / medians[index - 1])}%`;
  console.log(`${postgres.description}, Node ${process.version}, medians of ${rounds} rounds\n`);
  console.log(
    table(
      ["", "jobs a second", "of the row above"],
      sides.map(([name], index) => [name, whole(medians[index]), shareOf(index)]),
    ),
  );

  await admin.query(`TRUNCATE ${OURS}._private_jobs`);
  const waits = await latencies(url, rounds * 6);
  const [typical, slow] = [0.5, 0.95].map((share) => quantile(waits, share).toFixed(1));
  console.log(`\nFrom commit to start on an idle service: median ${typical} ms, p95 ${slow} ms\n`);

  const builds = [["this build", cli, []]];
  if (otherBuild) builds.push([otherBuild, join(otherBuild, "dist/cli/main.js"), []]);
  for (let round = 0; round < rounds * 2; round++)
    for (const [, command, costs] of builds) costs.push(await startCost(command, url));
  const rowOf = ([name, , costs]) => [
    name,
    ...["ms", "megabytes"].map((figure) => whole(median(costs.map((cost) => cost[figure])))),
  ];
  console.log(
    table(["the user service, without jobs", "start, ms", "memory, MB"], builds.map(rowOf)),
  );
} finally {
  for (const step of exits.reverse()) await step();
}
