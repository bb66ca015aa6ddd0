import type pg from "pg";
import type { Logger } from "../core/logger.js";
import type { Tracer } from "../core/tracer.js";
import { createConnector } from "./connect/connector.js";
import { type DatabaseConnection, READ_ONLY, type Run } from "./connection.js";
import { readConnectionOptions } from "./connection-string/options.js";
import { totalPoolSize } from "./connection-string/pool-size.js";
import type { Warn } from "./connection-string/reader.js";
import { sqlStateOf, withCallSite } from "./errors.js";
import { clientInside, clientOn, createOrmPool } from "./orm-pool.js";
import { createPool } from "./pool.js";
import { traced } from "./spans.js";
import { inTransaction, runOutsideTransaction } from "./statements.js";

export { asStatementError, databaseUnavailable, type StatementError } from "./errors.js";

export interface QueryOptions {
  /**
   * The statement is cancelled after this long. The default is 4000, or the connection string's
   * `query_timeout` if that is shorter. `Infinity` turns the timeout off, and is meant for
   * migrations.
   */
  readonly timeoutMs?: number;
  /**
   * Runs the statement as a prepared statement, so the server caches its plan. Use it for a
   * statement that runs hundreds of times a second and whose best plan is the same for all values.
   * It has no effect in a transaction or behind a pooler. Off by default.
   */
  readonly prepare?: boolean;
  /**
   * Returns the result only when the synchronous standby, if there is one, has everything that the
   * statement saw. Use it where a retry may find that its work is already done. Off by default.
   *
   * "ifNoRows" waits only if no row is returned. It suits a write that returns the rows it changed,
   * since a real change waits anyway. In a transaction, the wait happens at the commit.
   */
  readonly waitForReplication?: "always" | "ifNoRows";
}

/** Something that runs SQL: a `Database` or a `Transaction`. */
export interface Queryable {
  /**
   * Runs `sql` with `values` as `$1`, `$2` and so on, and returns the rows. `bigint` columns arrive
   * as strings.
   *
   * Throws an `unavailable` DomainError if the database is down or the statement times out. A write
   * may still have committed in that case. Throws pg's own error if PostgreSQL rejects the
   * statement; see `asStatementError`.
   */
  query<Row extends object>(
    sql: string,
    values?: unknown[],
    options?: QueryOptions,
  ): Promise<Row[]>;
}

/** An open transaction. It rejects statements once the function that received it has ended. */
export interface Transaction extends Queryable {
  /** Runs an ORM's queries in this transaction. The ORM's own transactions become savepoints. */
  readonly pool: pg.Pool;
}

/** A service's connection pool. Statements have a time limit of 4 s by default. */
export interface Database extends Queryable {
  /**
   * Runs `work` in a transaction. It commits if `work` returns, and rolls back if `work` throws. If
   * a statement fails, the transaction fails even if `work` catches the error. The isolation level
   * is READ COMMITTED, unless the first statement is a SET TRANSACTION. Nothing is retried.
   */
  transaction<Result>(work: (transaction: Transaction) => Promise<Result>): Promise<Result>;
  /**
   * The same connections in the shape of pg's Pool, for Kysely or Drizzle. It has `query`, `connect`
   * and an `end` that does nothing. It has no cursors or callbacks, and ignores the names of statements.
   */
  readonly pool: pg.Pool;
  /** Returns whether the database answers within 1.5 s. It never rejects. */
  ping(): Promise<boolean>;
  /**
   * Counts this process's open and idle connections and the callers that wait for one. `limit` is
   * the pool size.
   */
  poolUse(): { open: number; idle: number; waiting: number; limit: number };
  /**
   * Closes the pool, waiting up to 1.5 s for connections in use. The kit calls this when the
   * service stops.
   */
  close(): Promise<void>;
}

export interface DatabaseOptions {
  /** A connection string in either of libpq's forms. */
  readonly url: string;
  /**
   * The default pool size. The URL's pool_max_conns overrides it, unless DATABASE_POOL_SIZE is set.
   */
  readonly poolSize: number;
  /** Returns this worker's share of the pool size. */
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

/**
 * A connection pool that also works behind PgBouncer in transaction mode. It connects on first
 * use, and throws a StartupError at once if the connection string cannot be used.
 */
export function createDatabase(options: DatabaseOptions): Database {
  const { logger, tracer, env = process.env } = options;
  const wanted = readConnectionOptions(options.url, env, warnOnce(logger));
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
    queryTimeoutMs: Math.min(wanted.queryTimeoutMs ?? Infinity, QUERY_TIMEOUT_MS),
    logger,
  });

  const runOn = ({ run }: DatabaseConnection): Run =>
    tracer?.isRecording() ? traced(tracer, wanted.database, run) : run;

  async function withConnection<Result>(
    work: (connection: DatabaseConnection, run: Run) => Promise<Result>,
  ): Promise<Result> {
    const connection = await pool.acquire();
    try {
      return await work(connection, runOn(connection));
    } finally {
      pool.release(connection);
    }
  }

  const runOnce: Run = (sql, values, runOptions) =>
    withConnection((connection, run) =>
      runOutsideTransaction(connection, run, sql, values, runOptions),
    );

  // A read-only server has written nothing, so the statement can safely go to the next host.
  const runOnAnyHost: Run = (...statement) =>
    runOnce(...statement).catch((error: Error) => {
      if (sqlStateOf(error.cause) === READ_ONLY) return runOnce(...statement);
      throw error;
    });

  const transactionOn = (run: Run): Transaction => ({
    query: queryWith(run),
    pool: createOrmPool(async () => clientInside(run)),
  });

  async function checkOut(): Promise<pg.PoolClient> {
    const connection = await pool.acquire();
    return clientOn(connection, runOn(connection), () => pool.release(connection));
  }

  return {
    query: queryWith(wanted.hosts.length > 1 ? runOnAnyHost : runOnce),
    transaction: (work) =>
      withConnection((connection, run) =>
        inTransaction(connection, run, (runInside) => work(transactionOn(runInside))),
      ),
    pool: createOrmPool(checkOut),
    ping: () =>
      settleWithin(
        PING_TIMEOUT_MS,
        runOnce("SELECT 1", [], { timeoutMs: PING_TIMEOUT_MS }).then(() => true),
      ),
    poolUse: pool.use,
    close: async () =>
      void (await settleWithin(
        PING_TIMEOUT_MS,
        pool.close().then(() => true),
      )),
  };
}

function queryWith(run: Run): Queryable["query"] {
  return function query(sql, values, options) {
    const rows = run(sql, values, options).then((result) => result.rows);
    return withCallSite(sql, rows, options?.prepare ? undefined : query);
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
