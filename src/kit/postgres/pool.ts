import { randomInt } from "node:crypto";
import { setMaxListeners } from "node:events";
import type { Logger } from "../core/logger.js";
import type { HostSession } from "./connect/connector.js";
import { createConnection, type DatabaseConnection } from "./connection.js";
import { databaseUnavailable, sqlStateOf } from "./errors.js";
import { createWaiters } from "./waiters.js";

export interface PoolOptions {
  connect(closing: AbortSignal): Promise<HostSession>;
  readonly size: number;
  /** This many connections stay open, however long they are idle. */
  readonly minSize: number;
  readonly idleMs: number;
  readonly lifetimeMs: number;
  /** The timeout of `acquire`. */
  readonly waitMs: number;
  /** The default timeout of a statement. */
  readonly queryTimeoutMs: number;
  readonly logger: Logger;
}

export interface Pool {
  acquire(): DatabaseConnection | Promise<DatabaseConnection>;
  release(connection: DatabaseConnection): void;
  use(): { open: number; idle: number; waiting: number; limit: number };
  /** Resolves when all connections in use have been released. */
  close(): Promise<void>;
}

const TOO_MANY_CONNECTIONS = "53300";
// Connections to a pooler are replaced this often, because only a new connection notices that the
// server's settings have changed.
const POOLED_LIFETIME_MS = 60_000;
// The last connection that a CONNECTION LIMIT allows is closed after this long, because another
// service that shares the limit may have no connection at all.
const LAST_SLOT_MS = 250;

/**
 * Creates a connection pool. Unlike pg's pool, it does not fail a request on "too many
 * connections". The request waits for one of the open connections instead.
 */
export function createPool(options: PoolOptions): Pool {
  const expiryOf = new Map<DatabaseConnection, number>();
  const idle: { connection: DatabaseConnection; since: number }[] = [];
  const waiters = createWaiters<DatabaseConnection>(options.waitMs, () =>
    databaseUnavailable(
      tooManyConnectionsError ?? new Error(`no connection within ${options.waitMs} ms`),
    ),
  );
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const sweeper = setInterval(sweep, Math.min(options.idleMs, LAST_SLOT_MS)).unref();
  let opening = 0;
  let pause: NodeJS.Timeout | undefined;
  /** Set while the server is known to be at its connection limit. */
  let tooManyConnectionsError: unknown;
  let onEmpty: (() => void) | undefined;

  function grow(): void {
    if (pause !== undefined) return;
    // At the limit, open one connection at a time. Attempts count against the server's limit, so
    // parallel ones could all fail.
    const wanted =
      tooManyConnectionsError === undefined ? waiters.count() : Math.min(waiters.count(), 1);
    while (opening < wanted && expiryOf.size + opening < options.size) void open();
  }

  /**
   * Backs off from opening connections. A pool that already has one waits longer, so that the next
   * free slot goes to a pool that has none.
   */
  function pauseGrowth(shortMs: number): void {
    clearTimeout(pause);
    pause = setTimeout(resumeGrowth, expiryOf.size > 0 ? 1000 : shortMs).unref();
  }

  function resumeGrowth(): void {
    pause = undefined;
    grow();
  }

  async function open(): Promise<void> {
    opening++;
    try {
      const session = await options.connect(closing.signal);
      const connection = createConnection(session, options.queryTimeoutMs, {
        onLost,
        onServerChanged,
      });
      const limitMs = session.tookLastSlot ? LAST_SLOT_MS : options.lifetimeMs;
      const lifetimeMs = session.pooled ? Math.min(limitMs, POOLED_LIFETIME_MS) : limitMs;
      expiryOf.set(connection, performance.now() + lifetimeMs);
      if (!session.tookLastSlot) tooManyConnectionsError = undefined;
      release(connection);
    } catch (error) {
      tooManyConnectionsError = sqlStateOf(error) === TOO_MANY_CONNECTIONS ? error : undefined;
      if (tooManyConnectionsError === undefined) waiters.next()?.reject(databaseUnavailable(error));
      else pauseGrowth(randomInt(20, 100));
    }
    opening--;
    grow();
  }

  function release(connection: DatabaseConnection): void {
    const now = performance.now();
    if (!isFit(connection, now) || closing.signal.aborted) {
      discard(connection);
      return;
    }
    const waiter = waiters.next();
    if (waiter === undefined) idle.push({ connection, since: now });
    else waiter.resolve(connection);
  }

  function isFit(connection: DatabaseConnection, now: number): boolean {
    return connection.isUsable() && now <= (expiryOf.get(connection) ?? 0);
  }

  function discard(connection: DatabaseConnection): void {
    expiryOf.delete(connection);
    void connection.close();
    if (connection.session.tookLastSlot) pauseGrowth(LAST_SLOT_MS / 2);
    if (expiryOf.size === 0) onEmpty?.();
    grow();
  }

  function sweep(): void {
    const now = performance.now();
    for (const entry of idle.splice(0)) {
      const unneeded = now - entry.since > options.idleMs && expiryOf.size > options.minSize;
      if (unneeded || !isFit(entry.connection, now)) discard(entry.connection);
      else idle.push(entry);
    }
  }

  function onLost(cause: string): void {
    options.logger.debug({ cause }, "connection lost");
    sweep();
  }

  function onServerChanged(): void {
    for (const connection of expiryOf.keys()) expiryOf.set(connection, 0);
    sweep();
  }

  function wait(): Promise<DatabaseConnection> {
    if (closing.signal.aborted) return Promise.reject(databaseUnavailable(closing.signal.reason));
    const turn = waiters.join();
    grow();
    return turn;
  }

  return {
    acquire: () => idle.pop()?.connection ?? wait(),
    release,
    use: () => ({
      open: expiryOf.size,
      idle: idle.length,
      waiting: waiters.count(),
      limit: options.size,
    }),
    close() {
      closing.abort(new Error("the database has been closed"));
      clearInterval(sweeper);
      while (waiters.count() > 0)
        waiters.next()?.reject(databaseUnavailable(closing.signal.reason));
      for (const { connection } of idle.splice(0)) discard(connection);
      return new Promise((resolve) => {
        if (expiryOf.size === 0) resolve();
        else onEmpty = resolve;
      });
    },
  };
}
