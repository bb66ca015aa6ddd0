import { randomUUID } from "node:crypto";
import type { PgClient } from "./connect/log-in.js";
import { sqlStateOf } from "./errors.js";

// PostgreSQL keeps a plan until the table is next analyzed. One that was made for a small table
// reads all of it, however much it has grown since.
const LIFETIME_MS = 1000;
// The statement is gone, as after DISCARD ALL, or a migration has changed the columns that it gives.
const OUTDATED = ["26000", "0A000"];

/** Where pg remembers what it has prepared. It has no call that makes it forget. */
interface PgRecords {
  readonly parsedStatements?: Record<string, string>;
  readonly submittedNamedStatements?: Record<string, string>;
}

/** Runs `sql` by calling `send` with the name under which the server keeps it, or with none. */
export type RunPrepared = <Result>(
  sql: string,
  send: (name?: string) => Promise<Result>,
) => Promise<Result>;

/** One connection's prepared statements. Use it outside transactions, where a failed one can run again. */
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
