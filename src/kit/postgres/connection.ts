import pg from "pg";
import { cancelAndClose } from "./cancel.js";
import type { HostSession } from "./connect/connector.js";
import { asStatementError, databaseUnavailable, sqlStateOf } from "./errors.js";
import { createPreparedStatements } from "./prepared.js";

export interface Connection {
  readonly session: HostSession;
  /** False once it is lost, has timed out, is in a transaction, or may not be as we set it up. */
  isUsable(): boolean;
  run<Row>(
    sql: string,
    values: unknown[] | undefined,
    timeoutMs: number,
    prepare?: boolean,
  ): Promise<Row[]>;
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
const ROLLED_BACK = "the transaction was rolled back, because one of its statements failed";

export function createConnection(session: HostSession, events: ConnectionEvents): Connection {
  const { client } = session;
  const runPrepared = createPreparedStatements(client);
  let broken = false;
  let changed = false;
  let inTransaction = false;
  let cancelling = false;
  client.on("error", (error) => {
    broken = true;
    events.onLost(error.message);
  });
  client.connection.on("parameterStatus", ({ parameterName }: { parameterName: string }) => {
    if (!session.pooled && ROLE_PARAMETERS.includes(parameterName)) changed = true;
  });
  client.connection.on("readyForQuery", ({ status }: { status: string }) => {
    inTransaction = status !== "I";
  });

  function serverChanged(): void {
    session.avoidHost();
    events.onServerChanged();
  }

  function failureOf(error: Error, sql: string): Error {
    // An error arrives before the server says whether a transaction is open.
    inTransaction ||= BEGINS.test(sql);
    if (asStatementError(error) !== undefined) return error;
    broken = true;
    if (sqlStateOf(error) === READ_ONLY) serverChanged();
    return databaseUnavailable(error);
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

  function send<Row>(
    sql: string,
    values: unknown[] | undefined,
    timeoutMs: number,
    name?: string,
  ): Promise<Row[]> {
    if (broken) return Promise.reject(databaseUnavailable());
    // Migrations, which have no time limit, share the pool with requests.
    if (timeoutMs === Infinity && CHANGES_SESSION.test(sql)) changed = true;
    return new Promise((resolve, reject) => {
      let endedLate: (() => void) | undefined;
      const timer = Number.isFinite(timeoutMs)
        ? setTimeout(() => {
            const cause = new Error(`no answer within ${timeoutMs} ms`);
            endedLate = cancel(() => reject(databaseUnavailable(cause)));
          }, timeoutMs)
        : undefined;
      const query = new pg.Query(sql, values ?? [], (error, result) => {
        clearTimeout(timer);
        if (endedLate !== undefined) endedLate();
        else if (error) reject(failureOf(error, sql));
        else if (sql === "COMMIT" && result.command === "ROLLBACK") reject(new Error(ROLLED_BACK));
        // Several statements give several results.
        else resolve((Array.isArray(result) ? result.at(-1) : result).rows);
      });
      // Not through an object of options, which pg copies slowly.
      client.query(Object.assign(query, { name }));
    });
  }

  return {
    session,
    isUsable: () => !broken && !changed && !inTransaction,
    run: (sql, values, timeoutMs, prepare) =>
      // A pooler may give the next statement to a server connection that has not seen this one.
      prepare && !session.pooled && !inTransaction
        ? runPrepared(sql, (name) => send(sql, values, timeoutMs, name))
        : send(sql, values, timeoutMs),
    close: async () => (cancelling ? undefined : client.end()),
  };
}
