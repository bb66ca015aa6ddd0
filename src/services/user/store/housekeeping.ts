import type { Queryable } from "../../../kit/index.js";
import { IDEMPOTENCY_HOURS } from "../domain/create-once.js";
import { FEED_RETENTION_DAYS } from "../domain/feed.js";

const BATCH = 50_000;

/** Removes one batch each of old events and old idempotency keys. Replicas may run it at once. */
export async function pruneUserTables(database: Queryable): Promise<void> {
  // Only a prefix of the feed goes, so what remains has no gaps.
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
