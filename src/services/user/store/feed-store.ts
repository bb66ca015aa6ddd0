import type { Queryable } from "../../../kit/index.js";
import type { FeedEvent, FeedState, FeedStore } from "../domain/feed-store.js";

const PUBLISH_BATCH = 10_000;

/** Positions are read as float8, which holds them exactly up to 2^53 and arrives as a number. */
export function createFeedStore(database: Queryable): FeedStore {
  return {
    async publish() {
      for (;;) {
        const [state] = await database.query<FeedState & { moved: number }>(
          `SELECT feed_id AS id, feed_head::float8 AS head,
                  feed_pruned_through::float8 AS "prunedThrough", moved
           FROM publish_user_events($1)`,
          [PUBLISH_BATCH],
        );
        if (state !== undefined && state.moved < PUBLISH_BATCH) return state;
      }
    },
    read: (after, limit) =>
      database.query<FeedEvent>(
        `SELECT position::float8, type, user_id AS "userId" FROM user_events
         WHERE position > $1 ORDER BY user_events.position LIMIT $2`,
        [after, limit],
      ),
  };
}
