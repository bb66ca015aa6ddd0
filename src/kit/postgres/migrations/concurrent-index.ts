import type { Queryable } from "../database.js";
import type { IndexDefinition } from "./steps.js";

/** The next action in building a concurrent index. */
export type IndexPlan =
  /** Another session builds an index on the table. A second build would deadlock with it. */
  | { readonly next: "wait" }
  /** The caller must run this slow statement outside a transaction, and then plan again. */
  | { readonly next: "build"; readonly sql: string }
  /** The remaining SQL is quick, and runs in the transaction that records the step. */
  | { readonly next: "finish"; readonly sql: string };

interface IndexedTable {
  readonly table: string;
  readonly hasRows: boolean;
  readonly name: string;
  /** The index, with its schema, if it exists. */
  readonly existing: string | null;
  readonly valid: boolean | null;
  readonly busy: boolean;
}

// Lists the table and then its partitions, each with the state of the index. `busy` ignores
// autovacuum (which has no user), because autovacuum yields to an index build.
const INDEXED_TABLES = `
  SELECT (pg_identify_object('pg_class'::regclass, t.oid, 0)).identity AS "table",
    pg_relation_size(t.oid) > 0 AS "hasRows", quote_ident(wanted.name) AS name,
    (pg_identify_object('pg_class'::regclass, i.indexrelid, 0)).identity AS existing,
    i.indisvalid AS valid,
    EXISTS (
      SELECT FROM pg_locks JOIN pg_stat_activity USING (pid)
      WHERE relation = t.oid AND database = datid AND datname = current_database()
        AND mode = 'ShareUpdateExclusiveLock' AND usesysid IS NOT NULL
    ) AS busy
  FROM pg_class t
  CROSS JOIN LATERAL (
    SELECT CASE WHEN t.oid = $1::regclass THEN given ELSE left(given, 50) || '_' || t.oid END::name
    FROM unnest(parse_ident($2)) AS given
  ) AS wanted (name)
  LEFT JOIN (pg_index i JOIN pg_class c ON c.oid = i.indexrelid)
    ON i.indrelid = t.oid AND c.relname = wanted.name
  WHERE t.oid = $1::regclass
    OR t.oid IN (SELECT relid FROM pg_partition_tree($1::regclass) WHERE isleaf)
  ORDER BY t.oid <> $1::regclass, t.oid`;

/**
 * PostgreSQL cannot index a partitioned table concurrently. So each partition is indexed on its
 * own, and a plain CREATE INDEX then attaches those indexes. An empty table gets only the plain
 * statement, because a concurrent build would wait for other sessions' old snapshots.
 */
export async function planIndex(database: Queryable, index: IndexDefinition): Promise<IndexPlan> {
  const tables = await database.query<IndexedTable>(INDEXED_TABLES, [index.table, index.name]);
  const [whole] = tables as [IndexedTable];
  const create = `CREATE ${index.unique ? "UNIQUE " : ""}INDEX`;
  if (whole.valid) return { next: "finish", sql: "" };
  if (tables.some(({ busy }) => busy)) return { next: "wait" };

  const slow = tables.find(({ hasRows, valid }) => hasRows && !valid);
  if (slow === undefined) {
    const drop = whole.existing === null ? "" : `DROP INDEX ${whole.existing};`;
    return {
      next: "finish",
      sql: `${drop} ${create} ${whole.name} ON ${whole.table} ${index.rest}`,
    };
  }
  // An interrupted build leaves an invalid index behind.
  if (slow.existing !== null) {
    return { next: "build", sql: `DROP INDEX CONCURRENTLY ${slow.existing}` };
  }
  const rest = await withoutSearchPath(database, index);
  return { next: "build", sql: `${create} CONCURRENTLY ${slow.name} ON ${slow.table} ${rest}` };
}

/**
 * Returns the index definition with schema-qualified names. Behind PgBouncer, the URL's search path
 * applies only inside transactions, and a concurrent build runs outside one. So the index is
 * created on an empty copy of the table, and PostgreSQL prints its definition.
 */
async function withoutSearchPath(
  transaction: Queryable,
  { table, rest }: IndexDefinition,
): Promise<string> {
  const isDefault = "SELECT 1 FROM pg_settings WHERE name = 'search_path' AND setting = reset_val";
  // pg_get_indexdef omits the tablespace, so a definition that has one is kept as written.
  if (/\bTABLESPACE\b/i.test(rest) || (await transaction.query(isDefault)).length > 0) return rest;
  await transaction.query(`
    SAVEPOINT trial;
    CREATE TABLE twotier_trial (LIKE ${table});
    CREATE INDEX twotier_trial_index ON twotier_trial ${rest}`);
  const [index] = await transaction.query<{ oid: number }>(
    "SELECT 'twotier_trial_index'::regclass::oid",
  );
  await transaction.query("SET LOCAL search_path = ''");
  const [spelled] = await transaction.query<{ rest: string }>(
    "SELECT substring(pg_get_indexdef($1) FROM 'twotier_trial (USING .*)') AS rest",
    [index?.oid],
  );
  await transaction.query("ROLLBACK TO trial");
  return spelled?.rest ?? rest;
}
