import { randomUUID } from "node:crypto";
import type { PgClient } from "./connect/log-in.js";
import { sqlStateOf } from "./errors.js";

// Statements are prepared again after this long. PostgreSQL keeps a plan until the table is next
// analyzed, and a plan made for a small table scans all of it, however much it has grown.
const LIFETIME_MS = 1000;
// The SQLSTATEs for a prepared statement that is gone, as after DISCARD ALL, and for one whose
// result columns a migration has changed.
const OUTDATED = ["26000", "0A000"];

/** pg's private caches of prepared statements. It has no public way to remove an entry. */
interface PgRecords {
  readonly parsedStatements?: Record<string, string>;
  readonly submittedNamedStatements?: Record<string, string>;
}

/**
 * Calls `send` with the name of the prepared statement for `sql`. If that statement is outdated, it
 * calls `send` again without a name.
 */
export type RunPrepared = <Result>(
  sql: string,
  send: (name?: string) => Promise<Result>,
) => Promise<Result>;

/**
 * Manages one connection's prepared statements. Use it only outside transactions, because a failed
 * statement cannot be retried inside one.
 */
export function createPreparedStatements({ connection }: PgClient): RunPrepared {
  const statements = new Map<string, { name: string; expiresAt: number }>();
  const { parsedStatements, submittedNamedStatements } = connection as PgRecords;

  function forget(sql: string, name: string): void {
    // Nothing waits for the answer, so this costs no round trip.
    connection.close({ type: "S", name }, false);
    statements.delete(sql);
    delete parsedStatements?.[name];
    delete submittedNamedStatements?.[name];
  }

  function nameOf(sql: string): string {
    const now = performance.now();
    const known = statements.get(sql);
    if (known !== undefined && now < known.expiresAt) return known.name;
    for (const [text, { name, expiresAt }] of statements) if (now >= expiresAt) forget(text, name);
    const name = randomUUID();
    statements.set(sql, { name, expiresAt: now + LIFETIME_MS });
    return name;
  }

  return (sql, send) => {
    const name = nameOf(sql);
    return send(name).catch((error: unknown) => {
      if (!OUTDATED.includes(sqlStateOf(error) ?? "")) throw error;
      forget(sql, name);
      return send();
    });
  };
}
