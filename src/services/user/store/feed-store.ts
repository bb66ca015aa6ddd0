import { DomainError, type Queryable } from "../../../kit/index.js";
import type { FeedEvent, FeedState, FeedStore } from "../domain/feed-store.js";

const PUBLISH_BATCH = 10_000;

interface Published extends FeedState {
  readonly moved: number;
  /** When the newest event was published. Null if it is pruned, or newer than the snapshot. */
  readonly headAt: string | null;
  /** Whether the event that was the newest last time is gone, or another has taken its place. */
  readonly rewound: boolean;
}

// Positions are read as float8, which holds them exactly up to 2^53 and arrives as a number.
// The statement cannot see the events that it moves, but they all have the time now().
const PUBLISH = `
  SELECT feed_id AS id, feed_head::float8 AS head, feed_pruned_through::float8 AS "prunedThrough",
    moved,
    extract(epoch FROM CASE WHEN moved > 0 THEN now()
      ELSE (SELECT published_at FROM user_events WHERE position = feed_head) END)::text AS "headAt",
    feed_id = $2 AND $3 > feed_pruned_through AND NOT EXISTS (
      SELECT FROM user_events
      WHERE position = $3 AND ($4::numeric IS NULL OR extract(epoch FROM published_at) <= $4)
    ) AS rewound
  FROM publish_user_events($1)
  WHERE feed_id IS NOT NULL`;

export function createFeedStore(database: Queryable): FeedStore {
  let newest: Published | undefined;

  async function publishBatch(waitForReplication?: "always"): Promise<Published> {
    const values = [PUBLISH_BATCH, newest?.id, newest?.head, newest?.headAt];
    const [state] = await database.query<Published>(PUBLISH, values, { waitForReplication });
    if (state !== undefined) return state;
    const cause = new Error("user_feed has no row, as in the middle of a restore");
    throw new DomainError("unavailable", "DATABASE_UNAVAILABLE", "the database is unavailable", {
      retryAfterSeconds: 1,
      cause,
    });
  }

  return {
    async publish() {
      for (;;) {
        let state = await publishBatch();
        // Events that this statement did not move may come from a commit that timed out while it
        // waited for the standby. Readers must not hear of them while a failover could lose them.
        const hasAdvanced = state.id !== newest?.id || state.head > newest.head;
        if (hasAdvanced && state.moved === 0) state = await publishBatch("always");
        if (state.rewound) {
          // A restore or a failover lost events, and their positions will be given out again. A new
          // id makes every replica refuse the old tokens.
          const renew = "UPDATE user_feed SET id = gen_random_uuid() WHERE id = $1";
          await database.query(renew, [state.id]);
          continue;
        }
        // Concurrent queries can finish out of order, so keep only the newest state.
        if (state.id !== newest?.id || state.head >= newest.head) newest = state;
        if (state.moved < PUBLISH_BATCH) return state;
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
