import { createBatcher, type Queryable } from "../../../kit/index.js";
import type { UserRecord, UserStore } from "../domain/store.js";
import { USER_COLUMNS } from "./columns.js";
import { filteredPage } from "./filtered-page.js";

const PLAIN_PAGES = `
  SELECT asked.page::integer, found.*
  FROM unnest($1::bigint[], $2::integer[]) WITH ORDINALITY AS asked (after, size, page),
    LATERAL (SELECT ${USER_COLUMNS} FROM users WHERE id > asked.after ORDER BY id LIMIT asked.size) found`;

/** Unfiltered pages of one event-loop turn share a statement. A search may be slow, so it goes alone. */
export function createUserLister(database: Queryable): UserStore["list"] {
  const plainPage = createBatcher({
    maxSize: 16,
    async run(asked: { afterId: string; limit: number }[]) {
      const rows = await database.query<UserRecord & { page: number }>(PLAIN_PAGES, [
        asked.map(({ afterId }) => afterId),
        asked.map(({ limit }) => limit),
      ]);
      const pages = asked.map((): UserRecord[] => []);
      for (const row of rows) pages[row.page - 1]?.push(row);
      // SQL promises no order here. Checking it costs far less than a sort of the whole batch would.
      return pages.map((page) => page.sort(byId));
    },
  });

  return (filter, afterId, limit) => {
    const { username, email, query, search } = filter;
    if ((username ?? email ?? query ?? search) === undefined) return plainPage({ afterId, limit });
    return filteredPage(database, filter, afterId, limit);
  };
}

/** An id may be too large for a number. */
function byId(one: UserRecord, other: UserRecord): number {
  return one.id.length - other.id.length || (one.id < other.id ? -1 : 1);
}
