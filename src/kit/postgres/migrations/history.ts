import type { Queryable } from "../database.js";
import { storeChecksums } from "./checksums.js";
import type { Step } from "./steps.js";

// Older versions hold this lock alone for all their migrations. Sharing it keeps them out, and
// lets different services migrate at the same time.
const ALL_SERVICES_LOCK = 0x74776f74;
// Time for a build to reach the server. From then on its lock on the table shows that it is alive.
const CLAIM_SECONDS = 5;

// A history further down the search path belongs to another installation, unless this role could
// not make one of its own.
const FIND = `
  SELECT 1 FROM pg_class
  WHERE oid = to_regclass($1) AND (
    relnamespace = quote_ident(current_schema())::regnamespace
    OR NOT has_schema_privilege(current_schema(), 'CREATE'))`;

/**
 * A service's table of applied files. While a file is under way it also has rows named `file#…`,
 * for finished steps and for a claim.
 */
export interface History {
  /** The table's name, quoted. */
  readonly table: string;
  /** Needs only the right to read. */
  pending(steps: readonly Step[], waitForReplication?: boolean): Promise<Step[]>;
  /** The other schemas in which the service has a history. */
  elsewhere(): Promise<string[]>;
  /** Takes the service's lock until the transaction ends, if it is free. */
  tryLock(): Promise<boolean>;
  create(): Promise<void>;
  record(step: Step): Promise<void>;
  /** Elects the one replica that starts a build, where no transaction can hold the lock. */
  tryClaim(step: Step): Promise<boolean>;
  dropClaim(step: Step): Promise<void>;
}

export function historyOf(database: Queryable, service: string): History {
  const table = `"twotier_${service}_migrations"`;
  const hasRow = async (sql: string, values: unknown[]): Promise<boolean> =>
    (await database.query(sql, values)).length > 0;

  return {
    table,
    async pending(steps, waitForReplication) {
      if (!(await hasRow(FIND, [table]))) return [...steps];
      const rows = await database.query<{ name: string }>(`SELECT name FROM ${table}`, [], {
        waitForReplication: waitForReplication ? "always" : undefined,
      });
      const done = new Set(rows.map(({ name }) => name));
      return steps.filter(({ file, key }) => !done.has(file) && !done.has(key));
    },
    async elsewhere() {
      const rows = await database.query<{ name: string }>(
        `SELECT schemaname AS name FROM pg_tables
         WHERE tablename = (parse_ident($1))[1] AND schemaname <> current_schema() ORDER BY 1`,
        [table],
      );
      return rows.map(({ name }) => name);
    },
    tryLock: () =>
      hasRow(
        `SELECT 1 WHERE pg_try_advisory_xact_lock_shared($1::bigint)
           AND pg_try_advisory_xact_lock($1::integer, hashtext(concat(current_schema(), $2::text)))`,
        [ALL_SERVICES_LOCK, table],
      ),
    async create() {
      if (await hasRow(FIND, [table])) return;
      await database.query(`CREATE TABLE ${table} (
        name text PRIMARY KEY,
        applied_at timestamptz NOT NULL DEFAULT now(),
        checksum text
      )`);
    },
    async record({ file, key, checksum }) {
      await database.query(`INSERT INTO ${table} (name) VALUES ($1)`, [key]);
      if (key !== file) return;
      await storeChecksums(database, table, [{ file, checksum }]);
      await database.query(`DELETE FROM ${table} WHERE starts_with(name, $1)`, [`${file}#`]);
    },
    tryClaim: ({ file }) =>
      hasRow(
        `INSERT INTO ${table} AS claim (name) VALUES ($1)
         ON CONFLICT (name) DO UPDATE SET applied_at = now()
           WHERE claim.applied_at < now() - make_interval(secs => $2)
         RETURNING 1`,
        [`${file}#claim`, CLAIM_SECONDS],
      ),
    async dropClaim({ file }) {
      await database.query(`DELETE FROM ${table} WHERE name = $1`, [`${file}#claim`]);
    },
  };
}
