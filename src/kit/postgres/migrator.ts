import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import type { Database } from "./database.js";

/** A service's migrations. Each name has its own history, so services may share a database. */
export interface Schema {
  readonly name: string;
  readonly folder: URL;
}

const UNLIMITED = { timeoutMs: Number.POSITIVE_INFINITY };
// One lock for all schemas, because each of them may be the first to create an extension.
const MIGRATION_LOCK = 0x74776f74;

/**
 * Applies the files that have not run yet, in name order and in one transaction, and returns their
 * names. The lock lasts for the transaction only, which PgBouncer needs and the usual libraries lack.
 */
export async function migrate(database: Database, schema: Schema): Promise<string[]> {
  const folder = fileURLToPath(schema.folder);
  const files = (await readdir(folder)).filter((name) => name.endsWith(".sql")).sort();
  const history = `"twotier_${schema.name}_migrations"`;

  return database.transaction(async (transaction) => {
    // Polled, so that a long migration elsewhere and a dead connection do not look alike.
    const lock = "SELECT 1 WHERE pg_try_advisory_xact_lock($1)";
    while ((await transaction.query(lock, [MIGRATION_LOCK])).length === 0) await sleep(50);

    await transaction.query(`CREATE TABLE IF NOT EXISTS ${history} (
      name text PRIMARY KEY,
      applied_at timestamptz NOT NULL DEFAULT now()
    )`);
    const applied = await transaction.query<{ name: string }>(`SELECT name FROM ${history}`);
    const pending = files.filter((file) => !applied.some(({ name }) => name === file));
    for (const file of pending) {
      await transaction.query(await readFile(join(folder, file), "utf8"), [], UNLIMITED);
      await transaction.query(`INSERT INTO ${history} (name) VALUES ($1)`, [file]);
    }
    return pending;
  });
}
