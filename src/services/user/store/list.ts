import { createBatcher, type Queryable } from "../../../kit/index.js";
import type { UserRecord, UserStore } from "../domain/store.js";
import { USER_COLUMNS } from "./columns.js";

// The planner sees the values, so it drops the absent filters and picks an index for the rest.
const FILTERED_PAGE = `
  SELECT ${USER_COLUMNS} FROM users
  WHERE id > $1
    AND ($3::text IS NULL OR username_key = $3)
    AND ($4::text IS NULL OR email_key = $4)
    AND ($5::text IS NULL OR (username_key || E'\\n' || email_key || E'\\n' || full_name_key) LIKE $5)
  ORDER BY id LIMIT $2`;

const PLAIN_PAGES = `
  SELECT asked.page::integer, found.*
  FROM unnest($1::bigint[], $2::integer[]) WITH ORDINALITY AS asked (after, size, page),
    LATERAL (SELECT ${USER_COLUMNS} FROM users WHERE id > asked.after ORDER BY id LIMIT asked.size) found`;

/** Unfiltered pages of one event-loop turn share a statement. A search may be slow, so it goes alone. */
export function createUserLister(
  database: Queryable,
  skipBatching?: () => boolean,
): UserStore["list"] {
  const plainPage = createBatcher({
    maxSize: 16,
    skipBatching,
    async run(asked: { afterId: string; limit: number }[]) {
      const rows = await database.query<UserRecord & { page: number }>(PLAIN_PAGES, [
        asked.map(({ afterId }) => afterId),
        asked.map(({ limit }) => limit),
      ]);
      const pages = asked.map((): UserRecord[] => []);
      for (const row of rows) pages[row.page - 1]?.push(row);
      // SQL promises no order here. Checking it costs far less than a sort of the whole batch would.
      return pages.map((page) => page.sort((one, other) => Number(one.id) - Number(other.id)));
    },
  });

  return ({ username, email, query }, afterId, limit) => {
    if ((username ?? email ?? query) === undefined) return plainPage({ afterId, limit });
    const pattern = query && `%${query.replace(/[\\%_]/g, "\\$&")}%`;
    return database.query(FILTERED_PAGE, [afterId, limit, username, email, pattern]);
  };
}
