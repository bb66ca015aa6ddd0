import type { Database, Queryable } from "../../../kit/index.js";
import { fold } from "../domain/fold.js";
import type { LinkStore, SignedUp, SignUp } from "../domain/link-store.js";
import type { Taken, UserRecord } from "../domain/store.js";
import { USER_COLUMNS } from "./columns.js";
import { insertUser } from "./insert.js";

const FIND_USER = `SELECT ${USER_COLUMNS} FROM users WHERE issuer = $1 AND subject = $2`;

// The unique index is not enough, because the service already runs while that index is being built.
const LOCK_PERSON =
  "SELECT pg_advisory_xact_lock(hashtextextended($1::text || ' ' || $2::text, 0))";

// `email_key` also joins addresses that can have different owners, such as faß.de and fass.de.
// So the address itself must match, and only the case of ASCII letters may differ.
const LINK_BY_EMAIL = `
  UPDATE users SET issuer = $1, subject = $2
  WHERE email_key = $3 AND lower(email COLLATE "C") = lower($4 COLLATE "C") AND subject IS NULL
  RETURNING ${USER_COLUMNS}`;

const LINK_BY_ID = "UPDATE users SET issuer = $1, subject = $2 WHERE id = $3";

export function createLinkStore(database: Database): LinkStore {
  return {
    userOf: async ({ issuer, subject }) =>
      (await database.query<UserRecord>(FIND_USER, [issuer, subject]))[0],
    async userToChange({ issuer, subject }) {
      const options = { waitForReplication: "ifNoRows" } as const;
      return (await database.query<UserRecord>(FIND_USER, [issuer, subject], options))[0];
    },
    signUp: (request) => database.transaction((transaction) => signUp(transaction, request)),
  };
}

async function signUp(transaction: Queryable, request: SignUp): Promise<SignedUp | Taken> {
  const { emailToLink: email } = request;
  const person = [request.person.issuer, request.person.subject];
  await transaction.query(LOCK_PERSON, person);

  // An earlier sign-up may have timed out after it committed, and before a standby had it.
  let [user] = await transaction.query<UserRecord>(FIND_USER, person, {
    waitForReplication: "always",
  });
  if (user === undefined && email !== undefined)
    [user] = await transaction.query<UserRecord>(LINK_BY_EMAIL, [...person, fold(email), email]);
  if (user !== undefined) return { user, created: false };

  const inserted = await insertUser(transaction, request.newUser());
  if ("taken" in inserted) return inserted;
  await transaction.query(LINK_BY_ID, [...person, inserted.id]);
  return { user: inserted, created: true };
}
