import { appSettings } from "../kit/app/settings.js";
import type { AppOptions } from "../kit/app/start-app.js";
import { StartupError } from "../kit/core/errors.js";
import { readSettings } from "../kit/core/settings.js";
import { withLocalDatabase } from "./admin.js";

// Each service records its applied migrations in a table that is named after it.
const SERVICES_WITH_TABLES = `
  SELECT name FROM pg_class, substring(relname::text FROM '^twotier_(.+)_migrations$') AS name
  WHERE relkind = 'r' AND name IS NOT NULL AND pg_table_is_visible(oid) ORDER BY name`;

/**
 * Returns a message if DATABASE_URL has tables of other services and none of this one. That is the
 * case when a command is run in the wrong container. All services share the embedded database.
 */
export async function describeWrongDatabase(
  options: AppOptions,
  service: string,
): Promise<string | undefined> {
  if (readSettings(appSettings, options.env).DATABASE_URL === undefined) return undefined;
  const rows = await withLocalDatabase(options, [], (database) =>
    database.query<{ name: string }>(SERVICES_WITH_TABLES),
  );
  const names = rows.map(({ name }) => name);
  if (names.length === 0 || names.includes(service)) return undefined;
  return (
    `the database of DATABASE_URL has tables of ${names.join(" and ")} but none of ${service}; ` +
    `run this command with the ${service} service's DATABASE_URL, or if they are meant to share ` +
    `this database, run "twotier migrate ${service}" first`
  );
}

/** Stops a command that would read or write a service's data in another service's database. */
export async function refuseWrongDatabase(options: AppOptions, service: string): Promise<void> {
  const message = await describeWrongDatabase(options, service);
  if (message !== undefined) throw new StartupError(message);
}
