import type pg from "pg";
import type { DatabaseConnection, Run } from "./connection.js";
import { sqlStateOf } from "./errors.js";

const WRITES = /\b(INSERT|UPDATE|DELETE|MERGE|TRUNCATE|CALL)\b/i;
// The SQLSTATEs for a statement, such as VACUUM, that cannot run in a transaction.
const NEEDS_NO_TRANSACTION = ["25001", "2D000"];

// A commit waits for the synchronous standby only if its transaction wrote to the write-ahead log
// (WAL). The standby receives the WAL in order, so it then has every earlier commit too. An empty
// logical message is a WAL record that needs no table and no special right.
const WRITE_TO_WAL = `DO $$ BEGIN
  IF current_setting('synchronous_standby_names') <> '' AND NOT pg_is_in_recovery() THEN
    PERFORM pg_logical_emit_message(true, 'twotier', ''::text);
  END IF;
END $$`;

/**
 * Adds the option `waitForReplication`. A commit that timed out while it waited for the standby is
 * visible on the primary, although a failover would lose it. A retry that finds this work writes
 * nothing, so without the option it would report success at once. The wait has to use the
 * statement's own connection, because another connection may already lead to the new primary.
 */
function withReplicationWait(run: Run): Run {
  return (sql, values, options) => {
    const result = run(sql, values, options);
    if (options?.waitForReplication === undefined) return result;
    return result.then(async (found) => {
      if (options.waitForReplication === "always" || found.rows.length === 0) {
        await run(WRITE_TO_WAL, [], { timeoutMs: options.timeoutMs });
      }
      return found;
    });
  };
}

export function beginStatement({ session }: DatabaseConnection): string {
  return session.pooled ? `BEGIN ISOLATION LEVEL READ COMMITTED;${session.localSettings}` : "BEGIN";
}

export async function inTransaction<Result>(
  connection: DatabaseConnection,
  run: Run,
  work: (runInside: Run) => Promise<Result>,
): Promise<Result> {
  let ended = false;
  // Queries can outlive the transaction, for example after a failed Promise.all. They are rejected,
  // because they would commit on their own or join another request's transaction.
  const runInside: Run = (sql, values, options) =>
    ended ? Promise.reject(new Error("the transaction has ended")) : run(sql, values, options);
  try {
    await run(beginStatement(connection));
    const result = await work(withReplicationWait(runInside));
    ended = true;
    await run("COMMIT");
    return result;
  } catch (error) {
    ended = true;
    // If the rollback fails too, the connection is dropped, which has the same effect.
    await run("ROLLBACK").catch(() => {});
    throw error;
  }
}

/** Runs a statement that the caller did not put in a transaction. */
export function runOutsideTransaction(
  connection: DatabaseConnection,
  run: Run,
  ...statement: Parameters<Run>
): Promise<pg.QueryResult> {
  const [sql, , options] = statement;
  const { pooled, localSettings } = connection.session;
  const send = (): Promise<pg.QueryResult> => withReplicationWait(run)(...statement);
  if (!pooled) return options?.timeoutMs === Infinity ? withoutServerLimit(run, send) : send();

  // Behind a pooler, a single statement is wrapped in a transaction in three cases. First, if it
  // needs our settings, which last only for a transaction. Second, if it waits for replication,
  // because the wait must reach the same server. Third, if it writes. A write that times out in the
  // pooler's queue cannot be cancelled and runs later, so only a missing COMMIT can stop it.
  if (localSettings === "" && !options?.waitForReplication && !WRITES.test(sql)) return send();
  return inTransaction(connection, run, send).catch((error: unknown) => {
    if (NEEDS_NO_TRANSACTION.includes(sqlStateOf(error) ?? "")) return send();
    throw error;
  });
}

/**
 * Turns statement_timeout off while `send` runs, so that a role's timeout does not cancel a long
 * index build. SET LOCAL would not work, because the build runs outside a transaction.
 */
async function withoutServerLimit<Result>(run: Run, send: () => Promise<Result>): Promise<Result> {
  const { rows } = await run("SHOW statement_timeout");
  await run("SET statement_timeout = 0");
  try {
    return await send();
  } finally {
    const restore = "SELECT set_config('statement_timeout', $1, false)";
    // If this fails, the connection is dropped.
    await run(restore, [rows[0]?.statement_timeout]).catch(() => {});
  }
}
