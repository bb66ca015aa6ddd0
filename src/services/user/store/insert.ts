import { asStatementError, type Database, type Queryable } from "../../../kit/index.js";
import { IDEMPOTENCY_HOURS } from "../domain/create-once.js";
import type { UserTexts } from "../domain/fields.js";
import type { CreateClaim, EarlierCreate, Taken, UserRecord } from "../domain/store.js";
import { arrayParameter, textColumnsOf, USER_COLUMNS } from "./columns.js";

type Outcome = UserRecord | Taken;

const TEXT_ARRAYS = [1, 2, 3, 4, 5, 6].map((number) => arrayParameter(number, "text")).join(", ");

// ON CONFLICT keeps the texts unique. NOT EXISTS only keeps a refused user from using up an id.
const insertStatement = (condition: string): string => `
  WITH created AS (
    INSERT INTO users (username, email, full_name, username_key, email_key, full_name_key)
    SELECT * FROM unnest(${TEXT_ARRAYS})
      AS given (username, email, full_name, username_key, email_key, full_name_key)
    WHERE ${condition} AND NOT EXISTS (
      SELECT FROM users WHERE username_key = given.username_key OR email_key = given.email_key OFFSET 0
    )
    ON CONFLICT DO NOTHING
    RETURNING *
  ), events AS (
    INSERT INTO user_outbox (type, user_id) SELECT 'created', id FROM created
  )
  SELECT ${USER_COLUMNS} FROM created`;

const INSERT_ONE = insertStatement("true");
// A batch keeps the locks of its first rows while it waits for a later one, so two batches can
// deadlock. The lock timeout ends that long before PostgreSQL's deadlock check would. A single
// insert holds no lock while it waits.
const INSERT_MANY = insertStatement("(SELECT set_config('lock_timeout', '100ms', true)) <> ''");

/** Inserts many users in one statement, or each alone if PostgreSQL refuses that. */
export async function insertUsers(
  database: Queryable,
  users: UserTexts[],
): Promise<Promise<Outcome>[]> {
  try {
    const records = await insertRows(database, users);
    return users.map(async (texts, index) => records[index] ?? findTaken(database, texts));
  } catch (error) {
    if (asStatementError(error) === undefined || users.length === 1) throw error;
    return users.map((texts) => insertUser(database, texts));
  }
}

export async function insertUser(database: Queryable, texts: UserTexts): Promise<Outcome> {
  const [record] = await insertRows(database, [texts]);
  return record ?? findTaken(database, texts);
}

/** Claims the key and inserts the user in one transaction. A second claim waits for the first. */
export function insertUserOnce(
  database: Database,
  texts: UserTexts,
  claim: CreateClaim,
): Promise<Outcome | EarlierCreate> {
  return database.transaction(async (transaction) => {
    const claimed = await transaction.query(
      `INSERT INTO user_create_requests AS request (key, fingerprint, issuer) VALUES ($1, $2, $4)
       ON CONFLICT (key) DO UPDATE SET fingerprint = $2, issuer = $4, user_id = NULL, created_at = now()
         WHERE request.created_at < now() - make_interval(hours => $3)
       RETURNING 1`,
      [claim.key, claim.fingerprint, IDEMPOTENCY_HOURS, claim.issuer],
    );
    if (claimed.length === 0) {
      const sql = `SELECT user_id AS "userId", fingerprint, issuer FROM user_create_requests WHERE key = $1`;
      const [earlier] = await transaction.query<EarlierCreate>(sql, [claim.key], {
        waitForReplication: "always",
      });
      return earlier as EarlierCreate;
    }
    const outcome = await insertUser(transaction, texts);
    // A refused request leaves its key free for a corrected one.
    await ("taken" in outcome
      ? transaction.query("DELETE FROM user_create_requests WHERE key = $1", [claim.key])
      : transaction.query("UPDATE user_create_requests SET user_id = $2 WHERE key = $1", [
          claim.key,
          outcome.id,
        ]));
    return outcome;
  });
}

/** Returns each user's new record, or undefined if its username or email was taken. */
async function insertRows(
  database: Queryable,
  users: UserTexts[],
): Promise<(UserRecord | undefined)[]> {
  // All replicas insert usernames in the same order, which avoids deadlocks on them.
  const sorted = users.toSorted(
    ({ username: one }, { username: other }) =>
      Number(one.key > other.key) - Number(one.key < other.key),
  );
  const sql = users.length === 1 ? INSERT_ONE : INSERT_MANY;
  const records = await database.query<UserRecord>(sql, textColumnsOf(sorted), {
    prepare: true,
    // The holder of a taken name may be this request's own earlier attempt.
    waitForReplication: "ifNoRows",
  });
  const unclaimed = new Map(records.map((record) => [record.username, record]));
  return users.map(({ username, email, fullName }) => {
    const record = unclaimed.get(username.text);
    if (record?.email !== email.text || record.fullName !== fullName.text) return undefined;
    // If a batch has equal requests, only the first one gets the user.
    unclaimed.delete(username.text);
    return record;
  });
}

async function findTaken(database: Queryable, { username, email }: UserTexts): Promise<Taken> {
  const rows = await database.query<{ field: "username" | "email" }>(
    `SELECT 'username' AS field FROM users WHERE username_key = $1
     UNION ALL SELECT 'email' FROM users WHERE email_key = $2`,
    [username.key, email.key],
  );
  return { taken: rows.map(({ field }) => field) };
}
