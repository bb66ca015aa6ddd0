import { type UserTexts, userFields } from "../domain/fields.js";

/** The select list that gives a UserRecord. */
export const USER_COLUMNS = `id, username, email, full_name AS "fullName", version,
  floor(date_part('epoch', created_at)) AS "createdAt",
  floor(date_part('epoch', updated_at)) AS "updatedAt"`;

/**
 * Returns SQL for an array parameter of a prepared statement. The subquery hides the array's length
 * from the planner. PostgreSQL otherwise plans every run again if it has fewer than ten elements,
 * because that plan looks cheaper than the cached one.
 */
export function arrayParameter(number: number, type: string): string {
  return `(SELECT $${number}::${type}[])::${type}[]`;
}

/** Six arrays for `unnest`: usernames, emails and full names, and then their keys. */
export function textColumnsOf(users: readonly UserTexts[]): string[][] {
  return [
    ...userFields.map((field) => users.map((texts) => texts[field].text)),
    ...userFields.map((field) => users.map((texts) => texts[field].key)),
  ];
}
