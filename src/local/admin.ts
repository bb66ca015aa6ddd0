import { appSettings } from "../kit/app/settings.js";
import type { AppOptions } from "../kit/app/start-app.js";
import { causeOf, DomainError, StartupError } from "../kit/core/errors.js";
import type { Logger } from "../kit/core/logger.js";
import { readSettings } from "../kit/core/settings.js";
import { asStatementError, createDatabase, type Database } from "../kit/postgres/database.js";
import { EDITED_MIGRATION, migrate, type Schema } from "../kit/postgres/migrator.js";

/** `applied` names the migrations that had to run first. */
type Work<Result> = (database: Database, applied: string[]) => Promise<Result>;

/** Connects, applies the pending migrations of `needed`, runs `work`, and disconnects. */
export async function withDatabase<Result>(
  url: string,
  needed: readonly Schema[],
  logger: Logger,
  work: Work<Result>,
  env?: NodeJS.ProcessEnv,
): Promise<Result> {
  const database = createDatabase({ url, poolSize: 1, logger, env });
  const onBlocked = (file: string): void =>
    logger.warn({ file }, "a migration waits for a lock that another session holds");
  const onEdited = (file: string): void => logger.warn({ file }, EDITED_MIGRATION);
  try {
    const applied: string[] = [];
    for (const schema of needed) {
      const files = await migrate(database, schema, { onBlocked, onEdited });
      applied.push(...files.map((file) => `${schema.name}/${file}`));
    }
    return await work(database, applied);
  } catch (error) {
    const isDown = error instanceof DomainError && error.reason === "DATABASE_UNAVAILABLE";
    if (!isDown && asStatementError(error) === undefined) throw error;
    throw new StartupError(`the database of DATABASE_URL cannot be used: ${causeOf(error)}`);
  } finally {
    await database.close();
  }
}

/** Runs `withDatabase` on DATABASE_URL, or else on the embedded database, starting it if necessary. */
export async function withLocalDatabase<Result>(
  { env, logger }: AppOptions,
  needed: readonly Schema[],
  work: Work<Result>,
): Promise<Result> {
  const { DATABASE_URL, DATA_DIR } = readSettings(appSettings, env);
  if (DATABASE_URL !== undefined) return withDatabase(DATABASE_URL, needed, logger, work, env);
  const { borrowEmbeddedPostgres } = await import("./postgres/server.js");
  const postgres = await borrowEmbeddedPostgres({ dataDir: DATA_DIR, logger });
  try {
    // The shell's PG* variables are meant for some other server.
    return await withDatabase(postgres.url, needed, logger, work, {});
  } finally {
    await postgres.stop();
  }
}
