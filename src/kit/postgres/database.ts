import type { Logger } from "../core/logger.js";
import type { Tracer } from "../core/tracer.js";
import { createConnector } from "./connect/connector.js";
import { type Connection, READ_ONLY } from "./connection.js";
import { readConnectionOptions } from "./connection-string/options.js";
import { totalPoolSize } from "./connection-string/pool-size.js";
import type { Warn } from "./connection-string/reader.js";
import { sqlStateOf } from "./errors.js";
import { createPool } from "./pool.js";
import { inTransaction, runAlone, traced } from "./statements.js";

export { asStatementError, databaseUnavailable, type StatementError } from "./errors.js";

export interface QueryOptions {
  /** Default 4 s. Infinity is for migrations. */
  readonly timeoutMs?: number;
  /**
   * For one statement that runs hundreds of times a second, and whose best plan is the same for all
   * values: the server keeps it parsed and planned. No effect in a transaction or behind a pooler.
   */
  readonly prepare?: boolean;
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
  /** Runs at READ COMMITTED, unless its first statement is a SET TRANSACTION. */
  transaction<Result>(work: (transaction: Queryable) => Promise<Result>): Promise<Result>;
  /** Whether the database answers. Settles within 1.5 s. */
  ping(): Promise<boolean>;
  poolUse(): { open: number; idle: number; waiting: number; limit: number };
  close(): Promise<void>;
}

export interface DatabaseOptions {
  /** A connection string in either of libpq's forms. */
  readonly url: string;
  /** The string's pool_max_conns replaces it, unless `env` has DATABASE_POOL_SIZE. */
  readonly poolSize: number;
  /** This process's part of the pool's size, where several workers share it. */
  readonly share?: (total: number) => number;
  readonly logger: Logger;
  readonly tracer?: Tracer;
  /** Where the PG* variables are read. Default: the process's environment. */
  readonly env?: NodeJS.ProcessEnv;
}

const QUERY_TIMEOUT_MS = 4000;
const PING_TIMEOUT_MS = 1500;
const IDLE_MS = 60_000;
const SHORTEST_WAIT_MS = 3000;
const LONGEST_WAIT_MS = 30_000;

type Work<Result> = (connection: Connection, query: Queryable["query"]) => Promise<Result>;

/**
 * A connection pool that also works behind PgBouncer in transaction mode. It connects on first
 * use, and throws a StartupError at once if the connection string cannot be used.
 */
export function createDatabase(options: DatabaseOptions): Database {
  const { logger, tracer, env = process.env } = options;
  const wanted = readConnectionOptions(options.url, env, warnOnce(logger));
  const defaultTimeoutMs = Math.min(wanted.queryTimeoutMs ?? Infinity, QUERY_TIMEOUT_MS);
  const everyHostMs = wanted.connectTimeoutMs * wanted.hosts.length;
  const total = totalPoolSize(options.url, options.poolSize, env);
  const size = options.share?.(total) ?? total;
  const pool = createPool({
    connect: createConnector(wanted),
    size,
    minSize: Math.min(wanted.pool.minSize ?? 0, size),
    idleMs: wanted.pool.idleMs ?? IDLE_MS,
    lifetimeMs: wanted.pool.lifetimeMs ?? Infinity,
    waitMs: Math.min(Math.max(everyHostMs, SHORTEST_WAIT_MS), LONGEST_WAIT_MS),
    logger,
  });

  async function withConnection<Result>(work: Work<Result>): Promise<Result> {
    const connection = await pool.acquire();
    const query: Queryable["query"] = (sql, values, queryOptions) =>
      connection.run(
        sql,
        values,
        queryOptions?.timeoutMs ?? defaultTimeoutMs,
        queryOptions?.prepare,
      );
    try {
      return await work(connection, tracer?.isRecording() ? traced(tracer, query) : query);
    } finally {
      pool.release(connection);
    }
  }

  const queryOnce: Queryable["query"] = (sql, values, queryOptions) =>
    withConnection((connection, query) => runAlone(connection, query, sql, values, queryOptions));

  // A read-only server has written nothing, so the statement can safely go to the next host.
  const queryAnyHost: Queryable["query"] = <Row extends object>(
    ...statement: Parameters<Queryable["query"]>
  ) =>
    queryOnce<Row>(...statement).catch((error: Error) => {
      if (sqlStateOf(error.cause) === READ_ONLY) return queryOnce<Row>(...statement);
      throw error;
    });

  return {
    query: wanted.hosts.length > 1 ? queryAnyHost : queryOnce,
    transaction: (work) =>
      withConnection((connection, query) => inTransaction(connection, query, work)),
    ping: () =>
      settleWithin(
        PING_TIMEOUT_MS,
        queryOnce("SELECT 1", [], { timeoutMs: PING_TIMEOUT_MS }).then(() => true),
      ),
    poolUse: pool.use,
    close: async () =>
      void (await settleWithin(
        PING_TIMEOUT_MS,
        pool.close().then(() => true),
      )),
  };
}

function warnOnce(logger: Logger): Warn {
  const named = new Set<string>();
  return (parameter, cause) => {
    if (!named.has(parameter))
      logger.warn({ parameter, cause }, "a database parameter is not honoured");
    named.add(parameter);
  };
}

/** The outcome of `attempt`, or false if it fails or takes too long. */
function settleWithin(ms: number, attempt: Promise<boolean>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms, false);
    attempt.then(resolve, () => resolve(false)).finally(() => clearTimeout(timer));
  });
}
