import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

/** A placeholder for the quoted name of the service's job schema, in the engine's SQL and in ours. */
export const JOBS = ":GRAPHILE_WORKER_SCHEMA";

/**
 * SQL that makes the server end this transaction once it is idle for 60 s. That frees its row locks
 * if the process freezes or loses its network.
 */
export const LIMIT_IDLE_TRANSACTION =
  "set_config('idle_in_transaction_session_timeout', '60s', true)";

// Our first migration includes this many of graphile-worker's SQL files. If an upgrade adds more,
// they need a second migration.
export const ENGINE_FILES = 19;

/**
 * SQL for the name of a service's job schema, such as `twotier_orders_jobs`. An installation
 * outside `public` puts its own schema's name in front, so that two never share their jobs.
 */
export function schemaNameSql(service: string): string {
  return `(
    SELECT concat(nullif(nspname, 'public') || '_', 'twotier_${service}_jobs')::name
    FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
    WHERE pg_class.oid = '"twotier_${service}_migrations"'::regclass)`;
}

/**
 * The migration that creates the engine's tables and ours. Our migrator runs it instead of the
 * engine's migrator, so it shares the service's migration history and lock, and `twotier migrate`.
 */
export function jobsMigration(service: string): { file: string; sql: string } {
  const { resolve } = createRequire(import.meta.url);
  const engine = Array.from({ length: ENGINE_FILES }, (_, index) =>
    readFileSync(resolve(`graphile-worker/sql/${`${index + 1}`.padStart(6, "0")}.sql`), "utf8"),
  );
  const statements = `
    CREATE SCHEMA ${JOBS};
    ${engine.join("\n")}
    -- The engine turns this on with no policy, which locks out every role but the owner.
    ALTER TABLE ${JOBS}._private_jobs DISABLE ROW LEVEL SECURITY;
    ALTER TABLE ${JOBS}._private_job_queues DISABLE ROW LEVEL SECURITY;
    ALTER TABLE ${JOBS}._private_tasks DISABLE ROW LEVEL SECURITY;
    -- Every add_job uses up a number of this 32-bit sequence, although it inserts no task.
    ALTER TABLE ${JOBS}._private_tasks ALTER id SET CYCLE;
    -- This finds the jobs of a dead process, however many others are waiting.
    CREATE INDEX ON ${JOBS}._private_jobs (locked_at) WHERE locked_at IS NOT NULL;
    CREATE TABLE ${JOBS}.methods (task text PRIMARY KEY, seen_at timestamptz NOT NULL);
    CREATE TABLE ${JOBS}.schedules (name text PRIMARY KEY, last_tick timestamptz NOT NULL);
    CREATE TABLE ${JOBS}.followers (
      name text PRIMARY KEY,
      resume_token text NOT NULL DEFAULT '',
      owner text NOT NULL,
      lease_until timestamptz NOT NULL
    );`;
  const sql = `DO $do$ BEGIN
    EXECUTE replace($sql$${statements}$sql$, '${JOBS}', quote_ident(${schemaNameSql(service)}));
  END $do$`;
  return { file: "twotier/jobs_001.sql", sql };
}
