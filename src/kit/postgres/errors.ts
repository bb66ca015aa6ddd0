import pg from "pg";
import { DomainError, unavailable } from "../core/errors.js";
import { unwrapOrmError } from "../core/orm-error.js";

/** The error for a statement that PostgreSQL rejected. `code` is its SQLSTATE. */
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

// The SQLSTATEs that count as an outage. The classes are connection (08), login (28), missing
// database (3D), resources (53), operator intervention (57) and system (58). 25006 is a read-only
// server, which a primary becomes in a failover. 25P03 and 25P04 are transaction timeouts.
const UNAVAILABLE_SQLSTATES = /^(08|28|3D|53|57|58|25006|25P03|25P04)/;
const PROTOCOL_VIOLATION = "08P01";
// These parts of a server's error quote whole rows and keys.
const FIELDS_WITH_VALUES = ["detail", "where"];

/**
 * Returns the error if PostgreSQL rejected a statement, as for a violated constraint, and undefined
 * for an outage or any other error. It also looks inside the error that Drizzle wraps around it.
 */
export function asStatementError(thrown: unknown): StatementError | undefined {
  const error = unwrapOrmError(thrown);
  if (!isFromServer(error)) return undefined;
  // PostgreSQL uses this code for a wrong number of parameters. PgBouncer uses it for all of its
  // own failures, but never names a routine.
  if (error.code === PROTOCOL_VIOLATION && error.routine !== undefined) return error;
  return UNAVAILABLE_SQLSTATES.test(error.code ?? "08") ? undefined : error;
}

/**
 * Avoids `instanceof`, because a service may import a different copy of twotier, and so of pg, than
 * the one that runs it.
 */
export function isFromServer(error: unknown): error is pg.DatabaseError {
  return error instanceof Error && "severity" in error;
}

/**
 * Adds the SQL text to a statement's error, for the log. It also replaces the stack with that of
 * the code that called `entry`, because pg's own stack shows only its protocol parser.
 *
 * Taking a stack at every call is too slow for the busiest statements. Without `entry`, it is taken
 * only after a failure, and shows the functions that await the result.
 */
export function withCallSite<Result>(
  sql: string,
  result: Promise<Result>,
  entry: ((...args: never[]) => unknown) | undefined,
): Promise<Result> {
  // V8 formats the frames only if `stack` is read.
  const site = { stack: "" };
  if (entry !== undefined) Error.captureStackTrace(site, entry);
  return result.catch(function describe(error: unknown): never {
    if (!(error instanceof Error) || error instanceof DomainError) throw error;
    if (entry === undefined) Error.captureStackTrace(site, describe);
    // Hide these from the logger, which writes only enumerable fields. Code can still read them.
    for (const field of FIELDS_WITH_VALUES) {
      if (Object.hasOwn(error, field)) Object.defineProperty(error, field, { enumerable: false });
    }
    const stack = site.stack.replace(/^.*/, () => String(error));
    throw Object.assign(error, { statement: oneLine(String(sql)), stack });
  });
}

export function oneLine(sql: string): string {
  return sql.replace(/\s+/g, " ").trim();
}

export function sqlStateOf(error: unknown): string | undefined {
  return error instanceof pg.DatabaseError ? error.code : undefined;
}

export function databaseUnavailable(cause?: unknown): Error {
  return unavailable("DATABASE_UNAVAILABLE", "the database is unavailable", cause);
}
