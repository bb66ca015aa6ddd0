import type { ApiKeyStore } from "../domain/api-keys.js";
import { causeOf, DomainError, StartupError } from "../domain/errors.js";
import type { Logger } from "../domain/logger.js";
import { createApiKeyStore } from "../postgres/api-key-store.js";
import { createDatabase, type Database, refusalOf } from "../postgres/database.js";
import { migrate, type Schema, schemas } from "../postgres/migrator.js";
import type { AppOptions } from "./app.js";

export { schemas };

/** Runs one piece of work on a database whose given schemas are up to date. */
export async function withDatabase<Result>(
  url: string,
  needed: readonly Schema[],
  logger: Logger,
  work: (database: Database, applied: string[]) => Promise<Result>,
): Promise<Result> {
  const database = createDatabase({ url, poolSize: 1, logger });
  try {
    const applied: string[] = [];
    for (const schema of needed)
      applied.push(...(await migrate(database, schema)).map((file) => `${schema}/${file}`));
    return await work(database, applied);
  } catch (error) {
    if (!(error instanceof DomainError) && refusalOf(error) === undefined) throw error;
    throw new StartupError(`the database of DATABASE_URL cannot be used: ${causeOf(error)}`);
  } finally {
    await database.close();
  }
}

/** Applies pending migrations, and gives their names. */
export function runMigrations(options: AppOptions, needed: readonly Schema[]): Promise<string[]> {
  return withDatabaseUrl(options, (url) =>
    withDatabase(url, needed, options.logger, async (_database, applied) => applied),
  );
}

export function withKeyStore<Result>(
  options: AppOptions,
  work: (store: ApiKeyStore) => Promise<Result>,
): Promise<Result> {
  return withDatabaseUrl(options, (url) =>
    withDatabase(url, ["gateway"], options.logger, (database) => work(createApiKeyStore(database))),
  );
}

/** DATABASE_URL, or else the embedded database, whether `up` is running or not. */
async function withDatabaseUrl<Result>(
  { settings, logger }: AppOptions,
  work: (url: string) => Promise<Result>,
): Promise<Result> {
  if (settings.DATABASE_URL !== undefined) return work(settings.DATABASE_URL);
  const { borrowEmbeddedPostgres } = await import("../postgres/embedded/server.js");
  const postgres = await borrowEmbeddedPostgres({ dataDir: settings.DATA_DIR, logger });
  try {
    return await work(postgres.url);
  } finally {
    await postgres.stop();
  }
}
