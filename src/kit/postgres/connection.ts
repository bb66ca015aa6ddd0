import type pg from "pg";
import { cancelAndClose } from "./cancel.js";
import type { HostSession } from "./connect/connector.js";
import { asStatementError, databaseUnavailable, sqlStateOf } from "./errors.js";

export interface Connection {
  readonly session: HostSession;
  /** False once it is lost, has timed out, or its server has changed roles. */
  isUsable(): boolean;
  run<Row>(sql: string, values: unknown[] | undefined, timeoutMs: number): Promise<Row[]>;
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

export function createConnection(session: HostSession, events: ConnectionEvents): Connection {
  const { client } = session;
  let broken = false;
  let roleChanged = false;
  let cancelling = false;
  client.on("error", (error) => {
    broken = true;
    events.onLost(error.message);
  });
  client.connection.on("parameterStatus", ({ parameterName }: { parameterName: string }) => {
    if (!session.pooled && ROLE_PARAMETERS.includes(parameterName)) roleChanged = true;
  });

  function serverChanged(): void {
    session.avoidHost();
    events.onServerChanged();
  }

  function failureOf(error: Error): Error {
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

  function run<Row>(sql: string, values: unknown[] | undefined, timeoutMs: number): Promise<Row[]> {
    if (broken) return Promise.reject(databaseUnavailable());
    return new Promise((resolve, reject) => {
      let endedLate: (() => void) | undefined;
      const timer = Number.isFinite(timeoutMs)
        ? setTimeout(() => {
            const cause = new Error(`no answer within ${timeoutMs} ms`);
            endedLate = cancel(() => reject(databaseUnavailable(cause)));
          }, timeoutMs)
        : undefined;
      client.query(sql, values ?? [], (error: Error | null, result: pg.QueryResult) => {
        clearTimeout(timer);
        if (endedLate !== undefined) endedLate();
        else if (error) reject(failureOf(error));
        // Several statements give several results.
        else resolve((Array.isArray(result) ? result.at(-1) : result).rows);
      });
    });
  }

  return {
    session,
    isUsable: () => !broken && !roleChanged,
    run,
    close: async () => (cancelling ? undefined : client.end()),
  };
}
