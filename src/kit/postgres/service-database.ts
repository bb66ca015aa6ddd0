import { causeOf } from "../core/errors.js";
import {
  createDatabase,
  type Database,
  type DatabaseOptions,
  databaseUnavailable,
} from "./database.js";
import { migrate, type Schema } from "./migrator.js";

const RETRY_MS = 1000;

export interface ServiceDatabase extends Database {
  /** Settles when the first attempt to migrate has ended, either way. */
  readonly firstAttempt: Promise<void>;
}

export interface ServiceDatabaseOptions extends DatabaseOptions {
  readonly schema: Schema;
  /** Logged once if the first attempt fails. */
  readonly unavailableMessage: string;
}

/**
 * A service's database. It migrates in the background until that works, and is unavailable until
 * then, so a service can start before its database does.
 */
export function openServiceDatabase(options: ServiceDatabaseOptions): ServiceDatabase {
  const { logger } = options;
  const database = createDatabase(options);
  let migrated = false;
  let closed = false;
  let lastCause: string | undefined;
  let retry: NodeJS.Timeout | undefined;

  async function attempt(): Promise<void> {
    try {
      const applied = await migrate(database, options.schema);
      migrated = true;
      if (applied.length > 0 || lastCause !== undefined) logger.info({ applied }, "database ready");
    } catch (error) {
      if (closed) return;
      const cause = causeOf(error);
      if (cause !== lastCause) logger.warn({ cause }, options.unavailableMessage);
      lastCause = cause;
      retry = setTimeout(attempt, RETRY_MS);
    }
  }

  return {
    firstAttempt: attempt(),
    query: (sql, values, queryOptions) =>
      migrated ? database.query(sql, values, queryOptions) : Promise.reject(databaseUnavailable()),
    transaction: (work) =>
      migrated ? database.transaction(work) : Promise.reject(databaseUnavailable()),
    ping: async () => migrated && database.ping(),
    poolUse: database.poolUse,
    close: () => {
      closed = true;
      clearTimeout(retry);
      return database.close();
    },
  };
}
