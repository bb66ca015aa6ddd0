import { EventEmitter } from "node:events";
import type pg from "pg";
import type { DatabaseConnection, Run } from "./connection.js";
import { withCallSite } from "./errors.js";
import { beginStatement, runOutsideTransaction } from "./statements.js";

type QueryConfig = pg.QueryConfig & { rowMode?: "array"; query_timeout?: number };

// The group holds the transaction's modes, such as "isolation level serializable".
const BEGIN = /^\s*(?:BEGIN(?:\s+WORK|\s+TRANSACTION)?|START\s+TRANSACTION)\b([a-z\s,]*)/i;
const COMMIT = /^\s*COMMIT[\s;]*$/i;
const ROLLBACK = /^\s*ROLLBACK[\s;]*$/i;
const CHANGES_SESSION = /^\s*(SET(?!\s+(LOCAL|TRANSACTION|CONSTRAINTS)\b)|RESET|DISCARD|LISTEN)\b/i;
const UNSUPPORTED = "database.pool supports neither cursors nor callbacks";

/** Drizzle takes a connection for a transaction only if the name of the class contains "Pool". */
class OrmPool extends EventEmitter {
  constructor(private readonly checkOut: () => Promise<pg.PoolClient>) {
    super();
  }

  connect(callback?: unknown): Promise<pg.PoolClient> {
    if (callback !== undefined) throw new TypeError(UNSUPPORTED);
    return this.checkOut();
  }

  async query(...statement: Parameters<pg.PoolClient["query"]>): Promise<unknown> {
    const client = await this.checkOut();
    try {
      return await client.query(...statement);
    } finally {
      client.release();
    }
  }

  /** The service closes the database when it stops, so an ORM that is destroyed leaves it open. */
  async end(): Promise<void> {}
}

/**
 * Implements the part of pg's Pool that ORMs use. The cast is needed because their types ask for
 * the whole class.
 */
export function createOrmPool(checkOut: () => Promise<pg.PoolClient>): pg.Pool {
  return new OrmPool(checkOut) as unknown as pg.Pool;
}

/** A client that has `connection` to itself until it is released. */
export function clientOn(
  connection: DatabaseConnection,
  run: Run,
  giveBack: () => void,
): pg.PoolClient {
  const { client: driver, pooled } = connection.session;
  let released = false;

  const client = createClient(async (sql, values, options) => {
    // ORMs roll back after a failure. An error from that would hide the failure's cause.
    if (ROLLBACK.test(sql) && (released || connection.isBroken())) return emptyResult("ROLLBACK");
    if (released) throw new Error("the client has been released");
    if (CHANGES_SESSION.test(sql)) connection.retire();
    if (connection.isInTransaction()) return run(sql, values, options);
    if (!BEGIN.test(sql)) return runOutsideTransaction(connection, run, sql, values, options);
    try {
      return await run(pooled ? replaceBegin(sql, beginStatement(connection)) : sql);
    } catch (error) {
      // Drizzle never releases a client whose BEGIN failed, so each outage would shrink the pool.
      release();
      throw error;
    }
  }, release);

  const onNotification = (message: pg.Notification): void =>
    void client.emit("notification", message);
  const onError = (error: Error): void => {
    // An error event without a listener would be thrown.
    if (client.listenerCount("error") > 0) client.emit("error", error);
  };
  driver.on("notification", onNotification).on("error", onError);

  function release(destroy?: boolean | Error): void {
    if (released) return;
    released = true;
    driver.off("notification", onNotification).off("error", onError);
    if (destroy) connection.retire();
    giveBack();
  }
  return client;
}

/** A client inside a transaction that is already open. Its own transactions become savepoints. */
export function clientInside(run: Run): pg.PoolClient {
  return createClient((sql, values, options) => {
    if (COMMIT.test(sql)) return run("RELEASE twotier_orm");
    if (!ROLLBACK.test(sql))
      return run(replaceBegin(sql, "SAVEPOINT twotier_orm"), values, options);
    // If this fails, so does the outer transaction. The ORM should report the first failure.
    return run("ROLLBACK TO twotier_orm; RELEASE twotier_orm").catch(() => emptyResult("ROLLBACK"));
  });
}

function createClient(run: Run, release: pg.PoolClient["release"] = () => {}): pg.PoolClient {
  // Statements run one at a time, because each may depend on whether a transaction is open.
  let previous: Promise<unknown> = Promise.resolve();

  function query(
    statement: string | QueryConfig,
    values?: unknown[],
    callback?: unknown,
  ): Promise<pg.QueryResult> {
    const config: QueryConfig = typeof statement === "string" ? { text: statement } : statement;
    if ("submit" in config || typeof (callback ?? values) === "function")
      throw new TypeError(UNSUPPORTED);
    // The statement's name is left out, because a pooler cannot keep a prepared statement.
    const { text, rowMode, types, query_timeout: timeoutMs } = config;
    const send = (): Promise<pg.QueryResult> =>
      run(text, values ?? config.values, { timeoutMs, format: { rowMode, types } });
    const result = previous.then(send);
    previous = result.catch(() => {});
    return withCallSite(text, result, query);
  }

  return Object.assign(new EventEmitter(), { query, release }) as unknown as pg.PoolClient;
}

function replaceBegin(sql: string, replacement: string): string {
  return sql.replace(BEGIN, (_, modes: string) =>
    modes.trim() === "" ? replacement : `${replacement};SET TRANSACTION ${modes}`,
  );
}

function emptyResult(command: string): pg.QueryResult {
  return { command, rowCount: null, oid: 0, fields: [], rows: [] };
}
