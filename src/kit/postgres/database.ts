import pg from "pg";
import { unavailable } from "../core/errors.js";
import type { Logger } from "../core/logger.js";
import type { Tracer } from "../core/tracer.js";
import { cancelStatement } from "./cancel.js";

export interface QueryOptions {
  /** Default 4 s. Infinity is for migrations. */
  readonly timeoutMs?: number;
}

/**
 * Runs SQL. Throws an `unavailable` DomainError when the database is away or too slow, and pg's
 * own error when it refuses the statement. `int8` columns arrive as text.
 */
export interface Queryable {
  query<Row extends object>(
    sql: string,
    values?: unknown[],
    options?: QueryOptions,
  ): Promise<Row[]>;
}

export interface Database extends Queryable {
  transaction<Result>(work: (transaction: Queryable) => Promise<Result>): Promise<Result>;
  /** Whether the database answers. Settles within 1.5 s. */
  ping(): Promise<boolean>;
  poolUse(): { open: number; idle: number; waiting: number };
  close(): Promise<void>;
}

/** What `createDatabase` gives. Services get a plain `Database`, which is safe behind PgBouncer. */
export interface SessionDatabase extends Database {
  /**
   * Holds one connection outside a transaction, and closes it afterwards, so that no setting or
   * lock is left behind. Behind PgBouncer each statement may still reach another server process.
   */
  session<Result>(work: (connection: Queryable) => Promise<Result>): Promise<Result>;
}

export interface DatabaseOptions {
  readonly url: string;
  readonly poolSize: number;
  readonly logger: Logger;
  readonly tracer?: Tracer;
}

const CONNECT_TIMEOUT_MS = 3000;
const QUERY_TIMEOUT_MS = 4000;
const PING_TIMEOUT_MS = 1500;

// SQLSTATE classes: connection, log-in, missing database, resources, operator, system; and a
// read-only server, which is what a primary becomes in a failover.
const AWAY = /^(08|28|3D|53|57|58|25006)/;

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

/** The server's refusal of a statement, if that is what the error is. */
export function asStatementError(error: unknown): StatementError | undefined {
  return error instanceof pg.DatabaseError && !AWAY.test(error.code ?? "08") ? error : undefined;
}

export function databaseUnavailable(cause?: unknown): Error {
  return unavailable("DATABASE_UNAVAILABLE", "the database is unavailable", cause);
}

/**
 * A connection pool that uses no session state (no named statements, session locks or start-up
 * parameters), so it works behind PgBouncer in transaction mode.
 */
export function createDatabase({
  url,
  poolSize,
  logger,
  tracer,
}: DatabaseOptions): SessionDatabase {
  const pool = new pg.Pool({
    connectionString: url,
    max: poolSize,
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    idleTimeoutMillis: 60_000,
    keepAlive: true,
  });
  // Without both listeners a lost connection ends the process. A busy one also fails its query.
  pool.on("connect", (client) => client.on("error", () => {}));
  pool.on("error", (error) => logger.debug({ cause: error.message }, "idle connection lost"));

  async function withConnection<Result>(
    work: (db: Queryable) => Promise<Result>,
    closeAfter = false,
  ): Promise<Result> {
    const client = await pool.connect().catch((error: unknown) => {
      throw databaseUnavailable(error);
    });
    let broken = false;
    const query = <Row extends object>(
      sql: string,
      values?: unknown[],
      options?: QueryOptions,
    ): Promise<Row[]> =>
      broken
        ? Promise.reject(databaseUnavailable())
        : run<Row>(client, sql, values, options?.timeoutMs ?? QUERY_TIMEOUT_MS).catch((error) => {
            if (asStatementError(error) !== undefined) throw error;
            broken = true;
            throw databaseUnavailable(error);
          });
    try {
      return await work({ query: tracer?.isRecording() ? traced(tracer, query) : query });
    } finally {
      client.release(broken || closeAfter);
    }
  }

  const query: Queryable["query"] = (sql, values, options) =>
    withConnection((connection) => connection.query(sql, values, options));

  return {
    query,
    session: (work) => withConnection(work, true),
    transaction: (work) =>
      withConnection(async (connection) => {
        await connection.query("BEGIN");
        try {
          const result = await work(connection);
          await connection.query("COMMIT");
          return result;
        } catch (error) {
          // If the rollback fails too, the connection is dropped, which has the same effect.
          await connection.query("ROLLBACK").catch(() => {});
          throw error;
        }
      }),
    ping: () =>
      settleWithin(
        PING_TIMEOUT_MS,
        query("SELECT 1", [], { timeoutMs: PING_TIMEOUT_MS }).then(() => true),
      ),
    poolUse: () => ({ open: pool.totalCount, idle: pool.idleCount, waiting: pool.waitingCount }),
    close: async () =>
      void (await settleWithin(
        PING_TIMEOUT_MS,
        pool.end().then(() => true),
      )),
  };
}

/** The span holds the statement and never its values. */
function traced(tracer: Tracer, query: Queryable["query"]): Queryable["query"] {
  return (sql, values, options) => {
    const name = /\b(INSERT|UPDATE|DELETE|SELECT|BEGIN|COMMIT|ROLLBACK)\b/.exec(sql)?.[1] ?? "SQL";
    const attributes = {
      "db.system.name": "postgresql",
      "db.query.text": sql.replace(/\s+/g, " ").trim(),
    };
    return tracer.clientSpan(name, attributes, () => query(sql, values, options));
  };
}

function run<Row extends object>(
  client: pg.PoolClient,
  sql: string,
  values: unknown[] | undefined,
  timeoutMs: number,
): Promise<Row[]> {
  return new Promise((resolve, reject) => {
    const timer = Number.isFinite(timeoutMs)
      ? setTimeout(() => {
          cancelStatement(client);
          reject(new Error(`no answer within ${timeoutMs} ms`));
        }, timeoutMs)
      : undefined;
    client.query(sql, values ?? [], (error: Error | null, result: pg.QueryResult) => {
      clearTimeout(timer);
      if (error) reject(error);
      else resolve(result.rows as Row[]);
    });
  });
}

/** The outcome of `attempt`, or false if it fails or takes too long. */
function settleWithin(ms: number, attempt: Promise<boolean>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms, false);
    attempt.then(resolve, () => resolve(false)).finally(() => clearTimeout(timer));
  });
}
