import { repeat } from "../core/repeat.js";
import { ATTEMPT_LIMIT_MS } from "./attempts.js";
import { JOBS } from "./schema.js";
import { STATE, STATES } from "./store.js";
import type { JobWiring } from "./wiring.js";

const EVERY_MS = 5000;
// After an outage, the other replicas get this many rounds to announce their methods again.
const SETTLING_ROUNDS = 3;

// The engine would wait four hours, but no attempt outlasts its time limit. An interrupted attempt
// is not counted unless it follows another, so a job that crashes the process still gives up.
const INTERRUPTED = "'INTERRUPTED: the process that ran the job died or lost its database'";
const RELEASE_ABANDONED = `
  UPDATE ${JOBS}._private_jobs
  SET locked_at = NULL, locked_by = NULL, last_error = ${INTERRUPTED},
    attempts = attempts - (last_error IS DISTINCT FROM ${INTERRUPTED})::integer
  WHERE locked_at < now() - interval '${ATTEMPT_LIMIT_MS + 15_000} milliseconds'
  RETURNING id AS job_id, '/' || (payload->>'method') AS route, is_available AS "willRetry"`;

// Sorted, so that replicas lock the rows in the same order.
const ANNOUNCE = `
  INSERT INTO ${JOBS}.methods SELECT unnest($1::text[]), now() ORDER BY 1
  ON CONFLICT (task) DO UPDATE SET seen_at = now()`;

// During a rollout, a method is not gone as long as one replica has it.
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
 * Frees the jobs of dead processes, fails those whose method is gone, and counts the rest for the
 * metrics. Returns a function that stops it.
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

  // Old replicas must learn of a new method before its first job. A failure is retried below.
  store.query(database, ANNOUNCE, [tasks]).catch(() => {});
  return repeat({ name: "the upkeep of jobs", everyMs: EVERY_MS, logger, run });
}
