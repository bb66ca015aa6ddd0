import type { Queryable } from "../../../kit/index.js";
import type { UserFilter, UserRecord } from "../domain/store.js";
import { USER_COLUMNS } from "./columns.js";

// These expressions are those of the indexes users_search and users_search_forms.
const KEYS = `(username_key || E'\\n' || email_key || E'\\n' || full_name_key)`;
const CHANGED_KEYS = "user_search_keys(username_key, email_key, full_name_key)";
const FORMS = `user_search_form(${CHANGED_KEYS})`;
// Each word adds to the estimated cost. Above a threshold, PostgreSQL spends seconds on JIT
// compilation.
const MAX_INDEXED_WORDS = 8;

/** Returns the users after an id that match a filter, in id order. */
export async function filteredPage(
  database: Queryable,
  { username, email, query, search }: UserFilter,
  afterId: string,
  limit: number,
): Promise<UserRecord[]> {
  // Punctuation alone finds nobody.
  if (search?.length === 0) return [];
  const values: unknown[] = [afterId, limit];
  const bind = (value: string): string => `$${values.push(value)}`;
  const conditions = ["id > $1"];
  if (username !== undefined) conditions.push(`username_key = ${bind(username)}`);
  if (email !== undefined) conditions.push(`email_key = ${bind(email)}`);
  if (query !== undefined) conditions.push(`${KEYS} LIKE ${bind(containing(query))}`);
  const words = (search ?? [])
    .toSorted((one, other) => Buffer.byteLength(other) - Buffer.byteLength(one))
    .map((word) => testsOf(bind(word), bind(containing(word))));
  conditions.push(...words.slice(0, MAX_INDEXED_WORDS).map(({ indexed }) => indexed));
  const candidates = `FROM users WHERE ${conditions.join(" AND ")} ORDER BY id`;
  if (words.length === 0)
    return database.query(`SELECT ${USER_COLUMNS} ${candidates} LIMIT $2`, values);

  // OFFSET 0 keeps the slow exact tests outside the sort, so they stop when the page is full. The
  // outer query keeps the inner order. A second ORDER BY would make the planner ignore the limit.
  return database.query(
    `SELECT ${USER_COLUMNS} FROM (SELECT * ${candidates} OFFSET 0) AS users
     WHERE ${words.map(({ exact }) => exact).join(" AND ")} LIMIT $2`,
    values,
  );
}

function containing(text: string): string {
  return `%${text.replace(/[\\%_]/g, "\\$&")}%`;
}

/**
 * Returns two SQL conditions for one search word. A user matches if an ASCII word is in the folded
 * keys, or if the word is in the user's search form, which has no accents. `indexed` can use the
 * indexes but also matches a few other users, and `exact` removes those. The planner computes the
 * parts that depend only on the word once.
 */
function testsOf(word: string, pattern: string): { indexed: string; exact: string } {
  // A form's second line is another spelling, which is for stored names only.
  const formOf = (text: string): string => `split_part(user_search_form(${text}), E'\\n', 1)`;
  const form = formOf(word);
  const grams = `user_search_grams(${form})`;
  const inKeys = `octet_length(${form}) = length(${form}) AND ${KEYS} LIKE ${formOf(pattern)}`;
  // strpos is only a quick check that saves most rows from testing the many patterns.
  const inIndexedKeys = `CASE WHEN ${form} ~ '^[a-z0-9]{2}$'
    THEN strpos(${KEYS}, ${form}) > 0 AND ${KEYS} LIKE ANY (user_search_pair_patterns(${form}))
    ELSE ${inKeys} END`;
  const inForms = (test: string): string => `${CHANGED_KEYS} <> '' AND ${test}`;
  const hasGrams = `user_search_grams(${FORMS}) @> ${grams}`;
  // The planner has no statistics on n-grams and overestimates the matches, so on a large table it
  // would choose a scan. Repeating the condition lowers its estimate, and it uses the index.
  const inIndexedForms = inForms(`${hasGrams} AND ${hasGrams}`);
  return {
    indexed: `(${grams} = '{}' OR ${inIndexedKeys} OR ${inIndexedForms})`,
    exact: `(${inKeys} OR ${inForms(`strpos(${FORMS}, ${form}) > 0`)})`,
  };
}
