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

/** Runs SQL on one connection. Several statements give the result of the last. */
export type Run = (
  sql: string,
  values?: unknown[],
  options?: RunOptions,
) => Promise<pg.QueryResult>;

export interface DatabaseConnection {
  readonly session: HostSession;
  /** False once it is lost, has timed out, is in a transaction, or may not be as we set it up. */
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
  /** The server has turned read-only or silent, so its other connections are of no use either. */
  onServerChanged(): void;
}

export const READ_ONLY = "25006";
// How long the report of a time-out waits for the cancel to land.
const CANCEL_WAIT_MS = 1000;
const ROLE_PARAMETERS = ["in_hot_standby", "default_transaction_read_only"];
const BEGINS = /(^|;)\s*(BEGIN|START\s+TRANSACTION)\b/im;
// As at the top of a dump. A false match costs only a new connection.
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
      // pg reports a lost connection before it fails the statement.
      if (broken) throw databaseUnavailable(error);
      // pg could not encode a value. The server must learn of that, or the transaction could commit.
      if (inTransaction) await send(ABORT_TRANSACTION, []).catch(() => {});
      throw error;
    }
    // An error arrives before the server says whether a transaction is open.
    inTransaction ||= BEGINS.test(sql);
    if (asStatementError(error) || (error.code === READ_ONLY && askedForReadOnly)) throw error;
    broken = true;
    // Class 08 is how a pooler says that it cannot reach its server.
    if (error.code === READ_ONLY || (session.pooled && error.code?.startsWith("08")))
      serverChanged();
    throw databaseUnavailable(error);
  }

  /** Cancels the running statement. Gives the function to call when that statement has ended. */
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
    // A success is reported as a failure too: cancelling a commit that waits for a synchronous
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
    // Migrations, which have no time limit, share the pool with requests.
    if (timeoutMs === Infinity && CHANGES_SESSION.test(sql)) changed = true;
    askedForReadOnly ||= ASKS_FOR_READ_ONLY.test(sql);
    return new Promise((resolve, reject) => {
      let endedLate: (() => void) | undefined;
      // An object of options is only for ORMs, because pg copies it slowly.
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
      // A pooler may give the next statement to a server connection that has not seen this one.
      options?.prepare && !session.pooled && !inTransaction
        ? runPrepared(sql, (name) => send(sql, values, options, name))
        : send(sql, values, options),
    async close() {
      broken = true;
      if (!cancelling) await client.end();
    },
  };
}
