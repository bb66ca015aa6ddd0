import { causeOf } from "../core/errors.js";
import {
  createDatabase,
  type Database,
  type DatabaseOptions,
  databaseUnavailable,
} from "./database.js";
import { readSteps } from "./migrations/folder.js";
import { EDITED_MIGRATION, migrate, type Schema } from "./migrator.js";
import { createOrmPool } from "./orm-pool.js";

const RETRY_MS = 1000;
const INDEX_RETRY_MS = 60_000;
const TABLES_ELSEWHERE =
  "making new tables, though another schema has them; if those hold the data, change search_path";
const WITHOUT_INDEX = "serving without an index, so some queries may be slow";

export interface ServiceDatabase extends Database {
  /** Resolves when the first attempt to migrate has ended, or has only indexes left to build. */
  readonly firstAttempt: Promise<void>;
}

export interface ServiceDatabaseOptions extends DatabaseOptions {
  readonly schema: Schema;
  /** Logged once if the first attempt fails. */
  readonly unavailableMessage: string;
}

/**
 * Opens a service's database, and retries its migrations in the background until they succeed.
 * Until then, queries fail as unavailable. This lets a service start before its database does.
 */
export function openServiceDatabase(options: ServiceDatabaseOptions): ServiceDatabase {
  const { logger, schema } = options;
  // An unreadable migrations folder stops the start, since retrying would not fix it.
  readSteps(schema);
  const database = createDatabase(options);
  let migrated = false;
  let closed = false;
  let failure: unknown;
  let lastWarning: string | undefined;
  let toldOfOtherSchemas = false;
  let hadPendingFiles = false;
  const editedFiles = new Set<string>();
  let retry: NodeJS.Timeout | undefined;

  function warnOnce(cause: string, message: string): void {
    if (cause !== lastWarning) logger.warn({ cause }, message);
    lastWarning = cause;
  }

  async function attempt(onUsable?: () => void): Promise<void> {
    let usable = false;
    try {
      const applied = await migrate(database, schema, {
        // An earlier attempt may have timed out after it committed. A start with nothing to apply
        // does not wait, so that a service can serve reads while the standby is down.
        waitForReplication: hadPendingFiles,
        onPending() {
          hadPendingFiles = true;
        },
        onEdited(file) {
          if (!editedFiles.has(file)) logger.warn({ file }, EDITED_MIGRATION);
          editedFiles.add(file);
        },
        onUsable() {
          usable = true;
          // An index build occupies a connection, so a pool of one cannot serve requests meanwhile.
          if (migrated || database.poolUse().limit === 1) return;
          migrated = true;
          logger.info({}, "serving while an index is pending");
          onUsable?.();
        },
        onTablesElsewhere(schemas) {
          if (!toldOfOtherSchemas) logger.warn({ schemas }, TABLES_ELSEWHERE);
          toldOfOtherSchemas = true;
        },
        onBlocked(file) {
          const cause = `another session uses a table that ${schema.name}/${file} changes`;
          failure = undefined;
          warnOnce(cause, "a migration waits for a lock");
        },
      });
      migrated = true;
      if (applied.length > 0 || lastWarning !== undefined) {
        logger.info({ applied }, "database ready");
      }
    } catch (error) {
      if (closed) return;
      failure = error;
      migrated ||= usable;
      warnOnce(causeOf(error), migrated ? WITHOUT_INDEX : options.unavailableMessage);
      retry = setTimeout(attempt, migrated ? INDEX_RETRY_MS : RETRY_MS);
    }
  }

  const refuse = (): Promise<never> => Promise.reject(databaseUnavailable(failure));
  return {
    firstAttempt: new Promise((resolve) => void attempt(resolve).then(resolve)),
    query: (sql, values, queryOptions) =>
      migrated ? database.query(sql, values, queryOptions) : refuse(),
    transaction: (work) => (migrated ? database.transaction(work) : refuse()),
    pool: createOrmPool(() => (migrated ? database.pool.connect() : refuse())),
    ping: async () => migrated && database.ping(),
    poolUse: database.poolUse,
    close: () => {
      closed = true;
      clearTimeout(retry);
      return database.close();
    },
  };
}
