import { type UserTexts, userFields } from "../domain/fields.js";

/** The select list that gives a UserRecord. */
export const USER_COLUMNS = `id, username, email, full_name AS "fullName", version,
  floor(date_part('epoch', created_at)) AS "createdAt",
  floor(date_part('epoch', updated_at)) AS "updatedAt"`;

/** Six arrays for `unnest`: usernames, emails and full names, and then their keys. */
export function textColumnsOf(users: readonly UserTexts[]): string[][] {
  return [
    ...userFields.map((field) => users.map((texts) => texts[field].text)),
    ...userFields.map((field) => users.map((texts) => texts[field].key)),
  ];
}
