import pg from "pg";
import { unavailable } from "../core/errors.js";

/** The server's refusal of a statement. `code` is its SQLSTATE. */
export interface StatementError extends Error {
  readonly code?: string;
  readonly detail?: string;
  readonly hint?: string;
  readonly position?: string;
  readonly schema?: string;
  readonly table?: string;
  readonly column?: string;
  readonly constraint?: string;
}

// SQLSTATE classes: connection, log-in, missing database, resources, operator, system; a read-only
// server, which is what a primary becomes in a failover; and a transaction that ran out of time.
const AWAY = /^(08|28|3D|53|57|58|25006|25P03|25P04)/;

/** The server's refusal of a statement, if that is what the error is. */
export function asStatementError(error: unknown): StatementError | undefined {
  // Not by class: a service may import another copy of twotier, and of pg, than the one that runs it.
  const refusal: StatementError | undefined =
    error instanceof Error && "severity" in error ? error : undefined;
  return AWAY.test(refusal?.code ?? "08") ? undefined : refusal;
}

export function sqlStateOf(error: unknown): string | undefined {
  return error instanceof pg.DatabaseError ? error.code : undefined;
}

export function databaseUnavailable(cause?: unknown): Error {
  return unavailable("DATABASE_UNAVAILABLE", "the database is unavailable", cause);
}
