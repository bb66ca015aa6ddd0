import type { Database, Queryable } from "../database.js";
import type { Step } from "./steps.js";

type FileChecksum = Pick<Step, "file" | "checksum">;

// The history tables of earlier releases have no checksum column, and only their owner can add it.
const ACCESS = `
  SELECT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = 'checksum') AS "hasColumn"
  FROM pg_class c
  WHERE oid = $1::regclass AND pg_has_role(relowner, 'USAGE')
    AND current_setting('transaction_read_only') = 'off'`;

/**
 * Returns the files that were edited after they were applied. A file that an earlier release
 * applied has no checksum yet, so the checksum of its current text is recorded.
 */
export async function findEditedFiles(
  database: Database,
  table: string,
  steps: readonly Step[],
): Promise<string[]> {
  const rows = await database.query<{ name: string; checksum: string | null }>(
    `SELECT name, to_jsonb(history) ->> 'checksum' AS checksum FROM ${table} history`,
  );
  const stored = new Map(rows.map(({ name, checksum }) => [name, checksum]));
  const files = steps.filter(({ file, key }) => key === file && stored.has(file));
  const unrecorded = files.filter(({ file }) => stored.get(file) === null);
  if (unrecorded.length > 0) {
    const record = async (transaction: Queryable): Promise<void> => {
      await transaction.query("SET LOCAL lock_timeout = '100ms'");
      await storeChecksums(transaction, table, unrecorded);
    };
    // The service can run without the checksums, and its next start tries again.
    await database.transaction(record).catch(() => {});
  }
  return files
    .filter(({ file, checksum }) => (stored.get(file) ?? checksum) !== checksum)
    .map(({ file }) => file);
}

/**
 * Records the checksums of applied files that have none. Does nothing unless the role owns the
 * table and the server is writable.
 */
export async function storeChecksums(
  transaction: Queryable,
  table: string,
  files: readonly FileChecksum[],
): Promise<void> {
  const [access] = await transaction.query<{ hasColumn: boolean }>(ACCESS, [table]);
  if (access === undefined) return;
  if (!access.hasColumn) {
    await transaction.query(`ALTER TABLE ${table} ADD COLUMN IF NOT EXISTS checksum text`);
  }
  await transaction.query(
    `UPDATE ${table} history SET checksum = given.checksum
     FROM unnest($1::text[], $2::text[]) AS given (file, checksum)
     WHERE history.name = given.file AND history.checksum IS NULL`,
    [files.map(({ file }) => file), files.map(({ checksum }) => checksum)],
  );
}
