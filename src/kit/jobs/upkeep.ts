import { repeat } from "../core/repeat.js";
import { JOBS } from "./schema.js";
import { STATE, STATES } from "./store.js";
import { ATTEMPT_LIMIT_MS } from "./time-limit.js";
import type { JobWiring } from "./wiring.js";

const EVERY_MS = 5000;
// After an outage, the other replicas get this many rounds to announce their methods again.
const SETTLING_ROUNDS = 3;

// A job that has been locked for longer than an attempt may take belongs to a dead process. The
// engine would wait four hours to unlock it. An interrupted attempt counts only if the previous one
// was interrupted too, so a job that always crashes its process still runs out of attempts.
const INTERRUPTED = "'INTERRUPTED: the process that ran the job died or lost its database'";
const RELEASE_ABANDONED = `
  UPDATE ${JOBS}._private_jobs
  SET locked_at = NULL, locked_by = NULL, last_error = ${INTERRUPTED},
    attempts = attempts - (last_error IS DISTINCT FROM ${INTERRUPTED})::integer
  WHERE locked_at < now() - interval '${ATTEMPT_LIMIT_MS + 15_000} milliseconds'
  RETURNING id AS job_id, '/' || (payload->>'method') AS route, is_available AS "willRetry"`;

// Each replica records which methods it has. The rows are sorted to avoid a deadlock.
const ANNOUNCE = `
  INSERT INTO ${JOBS}.methods SELECT unnest($1::text[]), now() ORDER BY 1
  ON CONFLICT (task) DO UPDATE SET seen_at = now()`;

// A job fails only if no replica has recorded its method lately, so a rollout fails none.
const FAIL_ORPHANS = `
  SELECT id AS job_id, '/' || (payload->>'method') AS route
  FROM ${JOBS}.permanently_fail_jobs(
    ARRAY(SELECT id FROM ${JOBS}.jobs WHERE ${STATE} = 'waiting' AND task_identifier NOT IN (
      SELECT task FROM ${JOBS}.methods WHERE seen_at > now() - interval '30 seconds')),
    'UNKNOWN_METHOD: no running replica has this method')`;

const COUNT = `
  SELECT ${STATE} AS state, count(*)::float8 AS count,
    extract(epoch FROM now() - min(run_at))::float8 AS age
  FROM ${JOBS}.jobs GROUP BY 1`;

interface Count {
  readonly state: string;
  readonly count: number;
  readonly age: number;
}

/**
 * Every 5 s, unlocks the jobs of dead processes, fails the jobs whose method has been removed, and
 * counts the jobs for the metrics. Returns a function that stops it.
 */
export function startUpkeep(
  { database, store, logger, metrics }: JobWiring,
  tasks: readonly string[],
): () => Promise<void> {
  let counts: Count[] = [];
  let goodRounds = 0;
  const inState = (state: string): Count | undefined => counts.find((row) => row.state === state);
  metrics.add(
    {
      name: "twotier_jobs",
      help: "The jobs of all replicas, by state: waiting, delayed, running or failed.",
      label: "state",
      read: () => Object.fromEntries(STATES.map((state) => [state, inState(state)?.count ?? 0])),
    },
    {
      name: "twotier_jobs_oldest_waiting_seconds",
      help: "How long the oldest waiting job has been due.",
      read: () => inState("waiting")?.age ?? 0,
    },
  );

  async function run(): Promise<void> {
    const rounds = goodRounds + 1;
    goodRounds = 0;
    await store.query(database, ANNOUNCE, [tasks]);
    goodRounds = rounds;
    const abandoned = await store.query<{ willRetry: boolean }>(database, RELEASE_ABANDONED);
    for (const { willRetry, ...job } of abandoned)
      if (willRetry) logger.warn({ ...job, reason: "INTERRUPTED" }, "job will be retried");
      else logger.error({ ...job, reason: "INTERRUPTED" }, "job failed");
    const cause = "no running replica has this method";
    for (const job of rounds >= SETTLING_ROUNDS ? await store.query(database, FAIL_ORPHANS) : [])
      logger.error({ ...job, reason: "UNKNOWN_METHOD", cause }, "job failed");
    counts = await store.query(database, COUNT);
  }

  // This cannot wait for the first round, or an old replica could fail a new method's first job.
  store.query(database, ANNOUNCE, [tasks]).catch(() => {});
  return repeat({ name: "the upkeep of jobs", everyMs: EVERY_MS, logger, run });
}
