import type { Queryable } from "../database.js";
import { storeChecksums } from "./checksums.js";
import type { Step } from "./steps.js";

// Older versions take this advisory lock exclusively while they migrate. We take it in shared mode,
// which keeps them out but lets different services migrate at the same time.
const ALL_SERVICES_LOCK = 0x74776f74;
// A claim on an index build expires after this long. By then the build has started, and its lock on
// the table shows other replicas that it is running.
const CLAIM_SECONDS = 5;

// Finds the history table. One in a later schema of the search path belongs to another installation
// and is ignored, unless this role may not create a table in the current schema.
const FIND = `
  SELECT 1 FROM pg_class
  WHERE oid = to_regclass($1) AND (
    relnamespace = quote_ident(current_schema())::regnamespace
    OR NOT has_schema_privilege(current_schema(), 'CREATE'))`;

/**
 * The table that records a service's applied migration files. While a file is being applied, the
 * table also has rows named `file#…` for its finished steps and for a claim on an index build.
 */
export interface History {
  /** The table's name, quoted. */
  readonly table: string;
  /** Returns the steps that have not been applied. It needs only the right to read. */
  pending(steps: readonly Step[], waitForReplication?: boolean): Promise<Step[]>;
  /** The other schemas in which the service has a history. */
  elsewhere(): Promise<string[]>;
  /** Tries to take the service's migration lock, which is held until the transaction ends. */
  tryLock(): Promise<boolean>;
  create(): Promise<void>;
  record(step: Step): Promise<void>;
  /**
   * Elects the one replica that starts an index build. The lock cannot do that, because the build
   * runs outside a transaction.
   */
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
