import { asStatementError, type Queryable } from "../../../kit/index.js";
import type { NewUser } from "../domain/given-user.js";
import type { Holder, ImportStore } from "../domain/import.js";
import { textColumnsOf } from "./columns.js";

const LONG_TIMEOUT = { timeoutMs: 60_000 };
// Users that are "already there" may come from a run that timed out after it committed.
const CONFIRMED = { ...LONG_TIMEOUT, waitForReplication: "always" } as const;
const DEADLOCK = "40P01";
const UNIQUE_KEYS = ["users_pkey", "users_username_unique", "users_email_unique"];

const GIVEN = `unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[], $6::text[],
    $7::bigint[], $8::timestamptz[], $9::timestamptz[])
  AS given (username, email, full_name, username_key, email_key, full_name_key, id, created_at, updated_at)`;
const TEXTS = "username, email, full_name, username_key, email_key, full_name_key";

const insertStatement = (columns: string): string => `
  WITH created AS (
    INSERT INTO users (${columns}, created_at, updated_at) OVERRIDING SYSTEM VALUE
    SELECT ${columns}, coalesce(created_at, now()), coalesce(updated_at, now()) FROM ${GIVEN}
    RETURNING id
  )
  INSERT INTO user_outbox (type, user_id) SELECT 'created', id FROM created`;

const RAISE_IDS = `
  SELECT setval('users_id_seq', highest)
  FROM (SELECT max(id) AS highest FROM unnest($1::bigint[]) AS id) AS kept, users_id_seq
  WHERE last_value <= highest`;

export function createImportStore(database: Queryable): ImportStore {
  return {
    holdersOf: (users) => holdersIn(database, "users", users, CONFIRMED),
    async addAll(users) {
      const ids = users.flatMap(({ id }) => id ?? []);
      // Raise the sequence first, so that it never hands out a kept id, even after a crash or
      // during a concurrent create.
      if (ids.length > 0) await database.query(RAISE_IDS, [ids]);
      try {
        const sql = insertStatement(ids.length > 0 ? `id, ${TEXTS}` : TEXTS);
        await database.query(sql, valuesOf(users), LONG_TIMEOUT);
        return true;
      } catch (error) {
        const { code, constraint = "" } = asStatementError(error) ?? {};
        // If ids are not kept, a duplicate id is not caused by a concurrent write, so a retry would
        // not help.
        const lostRace =
          UNIQUE_KEYS.includes(constraint) && (ids.length > 0 || constraint !== "users_pkey");
        if (code === DEADLOCK || lostRace) return false;
        throw error;
      }
    },
  };
}

/**
 * A store for a dry run. It keeps what would be imported in a temporary table, which ends with the
 * transaction, so that rows which clash with earlier ones are found in a file of any size.
 */
export async function createTrialStore(transaction: Queryable): Promise<ImportStore> {
  await transaction.query("SET LOCAL idle_in_transaction_session_timeout = 0");
  await transaction.query(`CREATE TEMPORARY TABLE trial_users (
    id bigint UNIQUE, username_key text COLLATE "C" UNIQUE, email_key text COLLATE "C" UNIQUE, full_name text
  ) ON COMMIT DROP`);
  const tables = (await hasUsersTable(transaction)) ? ["trial_users", "users"] : ["trial_users"];
  return {
    async holdersOf(users) {
      const holders: Holder[][] = [];
      for (const table of tables) holders.push(await holdersIn(transaction, table, users));
      return holders.flat();
    },
    async addAll(users) {
      const sql = `INSERT INTO trial_users SELECT id, username_key, email_key, full_name FROM ${GIVEN}`;
      await transaction.query(sql, valuesOf(users), LONG_TIMEOUT);
      return true;
    },
  };
}

/** False before the first migration. */
export async function hasUsersTable(database: Queryable): Promise<boolean> {
  return (await database.query("SELECT WHERE to_regclass('users') IS NOT NULL")).length > 0;
}

/**
 * Finds the rows that conflict with these users. LIMIT forces an index lookup for each value, even
 * if the table's statistics are out of date.
 */
function holdersIn(
  database: Queryable,
  table: string,
  users: readonly NewUser[],
  options: typeof LONG_TIMEOUT = LONG_TIMEOUT,
): Promise<Holder[]> {
  const probe = (column: string, values: string): string => `
    SELECT found.* FROM unnest(${values}) AS given (value), LATERAL (
      SELECT id, username_key AS "usernameKey", email_key AS "emailKey", full_name AS "fullName"
      FROM ${table} WHERE ${column} = given.value LIMIT 1
    ) AS found`;
  return database.query(
    [
      probe("username_key", "$1::text[]"),
      probe("email_key", "$2::text[]"),
      probe("id", "$3::bigint[]"),
    ].join(" UNION "),
    [
      users.map(({ username }) => username.key),
      users.map(({ email }) => email.key),
      users.flatMap(({ id }) => id ?? []),
    ],
    options,
  );
}

function valuesOf(users: readonly NewUser[]): unknown[] {
  const kept = (["id", "createdAt", "updatedAt"] as const).map((field) =>
    users.map((user) => user[field]),
  );
  return [...textColumnsOf(users), ...kept];
}
