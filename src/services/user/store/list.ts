import { createBatcher, type Queryable } from "../../../kit/index.js";
import type { UserRecord, UserStore } from "../domain/store.js";
import { arrayParameter } from "./columns.js";
import { filteredPage } from "./filtered-page.js";

// A page arrives as one text, which takes Node half the time of a row for each user. The separator
// is a control character, which no user's text can hold.
const SEPARATOR = "\x1f";
const PLAIN_PAGES = `
  SELECT array_to_string(ARRAY(
    SELECT concat_ws($3, id, username, email, full_name, version,
      floor(date_part('epoch', created_at))::bigint, floor(date_part('epoch', updated_at))::bigint)
    FROM users WHERE id > asked.after ORDER BY id LIMIT asked.size
  ), $3) AS page
  FROM unnest(${arrayParameter(1, "bigint")}, ${arrayParameter(2, "integer")})
    WITH ORDINALITY AS asked (after, size, place)
  ORDER BY place`;

/** Unfiltered pages of one event-loop turn share a statement. A search may be slow, so it goes alone. */
export function createUserLister(database: Queryable): UserStore["list"] {
  const plainPage = createBatcher({
    maxSize: 16,
    async run(asked: { afterId: string; limit: number }[]) {
      const values = [
        asked.map(({ afterId }) => afterId),
        asked.map(({ limit }) => limit),
        SEPARATOR,
      ];
      const rows = await database.query<{ page: string }>(PLAIN_PAGES, values, { prepare: true });
      return rows.map(({ page }) => recordsIn(page));
    },
  });

  return (filter, afterId, limit) => {
    const { username, email, query, search } = filter;
    if ((username ?? email ?? query ?? search) === undefined) return plainPage({ afterId, limit });
    return filteredPage(database, filter, afterId, limit);
  };
}

function recordsIn(page: string): UserRecord[] {
  const values = page === "" ? [] : page.split(SEPARATOR);
  const records: UserRecord[] = [];
  let at = 0;
  const next = (): string => values[at++] ?? "";
  while (at < values.length) {
    records.push({
      id: next(),
      username: next(),
      email: next(),
      fullName: next(),
      version: Number(next()),
      createdAt: Number(next()),
      updatedAt: Number(next()),
    });
  }
  return records;
}
