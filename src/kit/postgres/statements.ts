import type { Tracer } from "../core/tracer.js";
import type { Connection } from "./connection.js";
import type { Queryable } from "./database.js";
import { sqlStateOf } from "./errors.js";

const WRITES = /\b(INSERT|UPDATE|DELETE|MERGE|TRUNCATE|CALL)\b/i;
// The server's refusals of a statement, such as VACUUM, that cannot run in a transaction.
const NEEDS_NO_TRANSACTION = ["25001", "2D000"];

export async function inTransaction<Result>(
  { session }: Connection,
  query: Queryable["query"],
  work: (transaction: Queryable) => Promise<Result>,
): Promise<Result> {
  let ended = false;
  // Work may outlive the transaction, as after a failed Promise.all. By then a statement would
  // commit alone, or join the transaction of another request.
  const inside: Queryable["query"] = (sql, values, options) =>
    ended ? Promise.reject(new Error("the transaction has ended")) : query(sql, values, options);
  try {
    await query(
      session.pooled ? `BEGIN ISOLATION LEVEL READ COMMITTED;${session.localSettings}` : "BEGIN",
    );
    const result = await work({ query: inside });
    ended = true;
    await query("COMMIT");
    return result;
  } catch (error) {
    ended = true;
    // If the rollback fails too, the connection is dropped, which has the same effect.
    await query("ROLLBACK").catch(() => {});
    throw error;
  }
}

/** Runs a statement that is no part of a transaction. */
export function runAlone<Row extends object>(
  connection: Connection,
  query: Queryable["query"],
  ...statement: Parameters<Queryable["query"]>
): Promise<Row[]> {
  const [sql, , options] = statement;
  const run = (): Promise<Row[]> => query<Row>(...statement);
  if (connection.session.pooled) return behindPooler(connection, query, sql, run);
  return options?.timeoutMs === Infinity ? withoutServerLimit(query, run) : run();
}

/** A role's statement_timeout would end every long index build, which cannot use SET LOCAL. */
async function withoutServerLimit<Result>(
  query: Queryable["query"],
  run: () => Promise<Result>,
): Promise<Result> {
  const [before] = await query<{ statement_timeout: string }>("SHOW statement_timeout");
  await query("SET statement_timeout = 0");
  try {
    return await run();
  } finally {
    const restore = "SELECT set_config('statement_timeout', $1, false)";
    // If this fails, the connection is dropped.
    await query(restore, [before?.statement_timeout]).catch(() => {});
  }
}

/**
 * Behind a pooler, a lone statement needs a transaction in two cases. Our settings last only that
 * long. And a write that times out in the pooler's queue cannot be cancelled: it runs when its
 * turn comes, and only the missing COMMIT keeps it from taking effect.
 */
function behindPooler<Result>(
  connection: Connection,
  query: Queryable["query"],
  sql: string,
  run: () => Promise<Result>,
): Promise<Result> {
  if (connection.session.localSettings === "" && !WRITES.test(sql)) return run();
  return inTransaction(connection, query, run).catch((error: unknown) => {
    if (NEEDS_NO_TRANSACTION.includes(sqlStateOf(error) ?? "")) return run();
    throw error;
  });
}

/** The span holds the statement and never its values. */
export function traced(tracer: Tracer, query: Queryable["query"]): Queryable["query"] {
  return (sql, values, options) => {
    const name = /\b(INSERT|UPDATE|DELETE|SELECT|BEGIN|COMMIT|ROLLBACK)\b/.exec(sql)?.[1] ?? "SQL";
    const attributes = {
      "db.system.name": "postgresql",
      "db.query.text": sql.replace(/\s+/g, " ").trim(),
    };
    return tracer.clientSpan(name, attributes, () => query(sql, values, options));
  };
}
