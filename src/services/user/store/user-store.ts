import { asStatementError, createBatcher, type Database } from "../../../kit/index.js";
import { type UserTexts, userFields } from "../domain/fields.js";
import type { Taken, UserRecord, UserStore } from "../domain/store.js";
import { arrayParameter, USER_COLUMNS } from "./columns.js";
import { insertUserOnce, insertUsers } from "./insert.js";
import { createUserLister } from "./list.js";

const GET_USERS = `SELECT ${USER_COLUMNS} FROM users WHERE id = ANY (${arrayParameter(1, "bigint")})`;

const MEETS_CONDITION = "id = $1 AND ($2::integer[] IS NULL OR version = ANY ($2))";

const UPDATE_USER = `
  WITH updated AS (
    UPDATE users SET
      username = coalesce($3, username), username_key = coalesce($4, username_key),
      email = coalesce($5, email), email_key = coalesce($6, email_key),
      full_name = coalesce($7, full_name), full_name_key = coalesce($8, full_name_key),
      version = version + 1, updated_at = greatest(now(), updated_at)
    WHERE ${MEETS_CONDITION}
    RETURNING *
  ), event AS (
    INSERT INTO user_outbox (type, user_id) SELECT 'updated', id FROM updated
  )
  SELECT ${USER_COLUMNS} FROM updated`;

const DELETE_USER = `
  WITH deleted AS (
    DELETE FROM users WHERE ${MEETS_CONDITION} RETURNING id
  ), forgotten AS (
    UPDATE user_create_requests SET fingerprint = NULL WHERE user_id IN (SELECT id FROM deleted)
  )
  INSERT INTO user_outbox (type, user_id) SELECT 'deleted', id FROM deleted RETURNING 1`;

// A write that finds no user may be a retry, and its client takes the 404 or 412 to mean "done".
const CONFIRM_MISS = { waitForReplication: "ifNoRows" } as const;

const DEADLOCK = "40P01";
const takenBy: Readonly<Record<string, Taken>> = {
  users_username_unique: { taken: ["username"] },
  users_email_unique: { taken: ["email"] },
};

/** Reads and creates of one event-loop turn share a statement. */
export function createUserStore(database: Database): UserStore {
  const getMany = (ids: readonly string[]): Promise<UserRecord[]> =>
    database.query(GET_USERS, [`{${ids}}`], { prepare: true });

  async function update(
    id: string,
    changes: Partial<UserTexts>,
    versions?: number[],
  ): Promise<UserRecord | Taken | undefined> {
    const texts = userFields.flatMap((field) => [changes[field]?.text, changes[field]?.key]);
    try {
      return (
        await database.query<UserRecord>(UPDATE_USER, [id, versions, ...texts], CONFIRM_MISS)
      )[0];
    } catch (error) {
      const refusal = asStatementError(error);
      // Two users that swap names wait for each other, and PostgreSQL ends one of the updates.
      if (refusal?.code === DEADLOCK) return update(id, changes, versions);
      const taken = refusal?.code === "23505" ? takenBy[refusal.constraint ?? ""] : undefined;
      if (taken === undefined) throw error;
      return taken;
    }
  }

  return {
    create: createBatcher({
      maxSize: 100,
      run: (users: UserTexts[]) => insertUsers(database, users),
    }),
    createOnce: (texts, claim) => insertUserOnce(database, texts, claim),
    get: createBatcher({
      maxSize: 500,
      async run(ids: string[]) {
        const found = new Map((await getMany(ids)).map((record) => [record.id, record]));
        return ids.map((id) => found.get(id));
      },
    }),
    getMany,
    update,
    delete: async (id, versions) =>
      (await database.query(DELETE_USER, [id, versions], CONFIRM_MISS)).length > 0,
    list: createUserLister(database),
  };
}
