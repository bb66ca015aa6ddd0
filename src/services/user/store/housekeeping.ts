import { type Logger, type Queryable, repeat } from "../../../kit/index.js";
import { IDEMPOTENCY_HOURS } from "../domain/create-once.js";
import { FEED_RETENTION_DAYS } from "../domain/feed.js";
import type { FeedStore } from "../domain/feed-store.js";

const BATCH = 50_000;

/** Keeps the tables small. Returns a function that stops it. */
export function startHousekeeping(
  database: Queryable,
  feed: FeedStore,
  logger: Logger,
): () => Promise<void> {
  let searchChecked = false;

  async function checkSearchIndex(): Promise<void> {
    const missing = await database.query("SELECT 1 WHERE to_regclass('users_search') IS NULL");
    searchChecked = true;
    if (missing.length === 0) return;
    const cause = "the index users_search is missing; it needs the extension pg_trgm";
    logger.warn({ cause }, "a search for users reads the whole table");
  }

  async function run(): Promise<void> {
    if (!searchChecked) await checkSearchIndex();
    // Feed readers publish the outbox as they poll. Publish here too, so that it stays small while
    // there are none.
    await feed.publish();
    await pruneUserTables(database);
  }

  // If the database is down now, the first run repeats the check and logs the failure.
  checkSearchIndex().catch(() => {});
  return repeat({ name: "tidying the feed", everyMs: 5000, logger, run });
}

/** Removes one batch each of old events and old idempotency keys. Replicas may run it at once. */
export async function pruneUserTables(database: Queryable): Promise<void> {
  // Only the oldest events are deleted, so the remaining positions have no gaps.
  await database.query(
    `WITH oldest AS (SELECT position, published_at FROM user_events ORDER BY position LIMIT $1),
     feed AS (
       UPDATE user_feed SET pruned_through = old.position
       FROM (SELECT max(position) AS position FROM oldest
             WHERE published_at < now() - make_interval(days => $2)) old
       WHERE (SELECT published_at FROM user_events ORDER BY position LIMIT 1) < now() - make_interval(days => $2)
         AND old.position > pruned_through
       RETURNING pruned_through
     )
     DELETE FROM user_events WHERE position <= (SELECT pruned_through FROM feed)`,
    [BATCH, FEED_RETENTION_DAYS],
  );
  await database.query(
    `DELETE FROM user_create_requests WHERE key = ANY (ARRAY(
       SELECT key FROM user_create_requests WHERE created_at < now() - make_interval(hours => $2)
       LIMIT $1 FOR UPDATE SKIP LOCKED
     ))`,
    [BATCH, IDEMPOTENCY_HOURS],
  );
}
