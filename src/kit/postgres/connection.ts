import pg from "pg";
import { cancelAndClose } from "./cancel.js";
import type { HostSession } from "./connect/connector.js";
import { LONGEST_TIMER_MS } from "./connection-string/reader.js";
import type { QueryOptions } from "./database.js";
import { asStatementError, databaseUnavailable, isFromServer } from "./errors.js";
import { createPreparedStatements } from "./prepared.js";

export interface RunOptions extends QueryOptions {
  /** How an ORM wants its rows to be read. */
  readonly format?: Pick<pg.QueryConfig, "types"> & { rowMode?: "array" };
}

/**
 * Runs SQL on one connection. If it holds several statements, the last one's result is returned.
 */
export type Run = (
  sql: string,
  values?: unknown[],
  options?: RunOptions,
) => Promise<pg.QueryResult>;

export interface DatabaseConnection {
  readonly session: HostSession;
  /**
   * Whether the pool may hand it out. False if it is broken, is in a transaction, or may have
   * changed settings.
   */
  isUsable(): boolean;
  /** True once it is lost or has timed out. It then fails every statement. */
  isBroken(): boolean;
  isInTransaction(): boolean;
  /** Makes the pool close it when it is released. */
  retire(): void;
  readonly run: Run;
  close(): Promise<void>;
}

export interface ConnectionEvents {
  onLost(cause: string): void;
  /**
   * The server has become read-only or has stopped answering, so the pool should close its other
   * connections too.
   */
  onServerChanged(): void;
}

export const READ_ONLY = "25006";
// After a timeout, we wait this long for the cancel to take effect before reporting the failure.
const CANCEL_WAIT_MS = 1000;
const ROLE_PARAMETERS = ["in_hot_standby", "default_transaction_read_only"];
const BEGINS = /(^|;)\s*(BEGIN|START\s+TRANSACTION)\b/im;
// Matches SQL that changes session settings, like the top of a pg_dump file. A false match only
// costs a new connection.
const CHANGES_SESSION = /(^|;)\s*(RESET|SET(?!\s+LOCAL\b))\s|\bset_config\b/im;
const ASKS_FOR_READ_ONLY = /^\s*(BEGIN|START|SET)\b[\s\S]*\bREAD\s+ONLY\b/i;
const COMMITS = /^\s*(COMMIT|END)\b/i;
const ABORT_TRANSACTION = "DO $$ BEGIN RAISE 'the client could not run a statement'; END $$";
const NOT_REPLICATED = "the commit's wait for a synchronous standby was cancelled";
const ROLLED_BACK = "the transaction was rolled back, because one of its statements failed";

export function createConnection(
  session: HostSession,
  defaultTimeoutMs: number,
  events: ConnectionEvents,
): DatabaseConnection {
  const { client } = session;
  const runPrepared = createPreparedStatements(client);
  let broken = false;
  let changed = false;
  let inTransaction = false;
  let askedForReadOnly = false;
  let cancelling = false;
  let unreplicated = false;
  client.on("error", (error) => {
    broken = true;
    events.onLost(error.message);
  });
  client.connection.on("parameterStatus", ({ parameterName }: { parameterName: string }) => {
    if (!session.pooled && ROLE_PARAMETERS.includes(parameterName)) changed = true;
  });
  client.connection.on("readyForQuery", ({ status }: { status: string }) => {
    inTransaction = status !== "I";
    askedForReadOnly &&= inTransaction;
  });
  // If someone else cancels a commit that waits for the standby, it succeeds with only a warning.
  client.on("notice", ({ routine }) => {
    unreplicated ||= routine === "SyncRepWaitForLSN";
  });

  function serverChanged(): void {
    session.avoidHost();
    events.onServerChanged();
  }

  /** Throws a 503 for an outage, and the error itself for a fault in the statement or its values. */
  async function fail(error: Error, sql: string): Promise<never> {
    if (!isFromServer(error)) {
      // pg emits its error event first, so `broken` is already set if the connection was lost.
      if (broken) throw databaseUnavailable(error);
      // pg could not encode a value, so the server never saw the statement. Abort the transaction
      // there, or it could still commit.
      if (inTransaction) await send(ABORT_TRANSACTION, []).catch(() => {});
      throw error;
    }
    // The error arrives before the server reports the transaction status, so assume that a BEGIN in
    // the SQL took effect.
    inTransaction ||= BEGINS.test(sql);
    if (asStatementError(error) || (error.code === READ_ONLY && askedForReadOnly)) throw error;
    broken = true;
    // Class 08 is how a pooler says that it cannot reach its server.
    if (error.code === READ_ONLY || (session.pooled && error.code?.startsWith("08")))
      serverChanged();
    throw databaseUnavailable(error);
  }

  /** Cancels the running statement, and returns a function to call when the statement has ended. */
  function cancel(report: () => void): () => void {
    broken = true;
    cancelling = true;
    const giveUp = setTimeout(() => {
      serverChanged();
      report();
    }, CANCEL_WAIT_MS);
    let onEnded = (): void => {};
    const ended = new Promise<void>((resolve) => {
      onEnded = resolve;
    });
    void cancelAndClose(session, ended);
    // Even a success is reported as a timeout. Cancelling a commit that waits for a synchronous
    // standby makes it succeed without that standby.
    return () => {
      clearTimeout(giveUp);
      onEnded();
      report();
    };
  }

  function send(
    sql: string,
    values: unknown[] | undefined,
    { timeoutMs = defaultTimeoutMs, format }: RunOptions = {},
    name?: string,
  ): Promise<pg.QueryResult> {
    if (broken) return Promise.reject(databaseUnavailable());
    // Migrations (the statements with no timeout) share the pool with requests, so a connection
    // whose settings they change must not be reused.
    if (timeoutMs === Infinity && CHANGES_SESSION.test(sql)) changed = true;
    askedForReadOnly ||= ASKS_FOR_READ_ONLY.test(sql);
    return new Promise((resolve, reject) => {
      let endedLate: (() => void) | undefined;
      // Only ORM queries pass a config object, because pg is slow to copy one.
      const config = format === undefined ? sql : { text: sql, ...format };
      const query = new pg.Query(config, values ?? [], (error, results) => {
        clearTimeout(timer);
        const result: pg.QueryResult = Array.isArray(results) ? results.at(-1) : results;
        if (endedLate !== undefined) endedLate();
        else if (error) resolve(fail(error, sql));
        else if (unreplicated) reject(databaseUnavailable(new Error(NOT_REPLICATED)));
        else if (result.command === "ROLLBACK" && COMMITS.test(sql)) reject(new Error(ROLLED_BACK));
        else resolve(result);
        broken ||= unreplicated;
      });
      const timer =
        timeoutMs <= LONGEST_TIMER_MS
          ? setTimeout(() => {
              const cause = new Error(`no answer within ${timeoutMs} ms`);
              endedLate = cancel(() => reject(databaseUnavailable(cause)));
            }, timeoutMs)
          : undefined;
      client.query(Object.assign(query, { name }));
    });
  }

  return {
    session,
    isUsable: () => !broken && !changed && !inTransaction,
    isBroken: () => broken,
    isInTransaction: () => inTransaction,
    retire() {
      changed = true;
    },
    run: (sql, values, options) =>
      // Nothing is prepared behind a pooler, which may send the next statement to another server
      // connection.
      options?.prepare && !session.pooled && !inTransaction
        ? runPrepared(sql, (name) => send(sql, values, options, name))
        : send(sql, values, options),
    async close() {
      broken = true;
      if (!cancelling) await client.end();
    },
  };
}
