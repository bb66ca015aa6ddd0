import { EventType, type WatchUsersResponse } from "../../../gen/user/v1/user_pb.js";
import {
  createBatcher,
  DomainError,
  decodeToken,
  encodeToken,
  invalidInput,
  type Logger,
  type Plain,
} from "../../../kit/index.js";
import type { UserApi } from "./api.js";
import type { FeedEvent, FeedState, FeedStore } from "./feed-store.js";
import { createFeedTail, FEED_PAGE } from "./feed-tail.js";
import { publicIdOf } from "./identity.js";

export const FEED_RETENTION_DAYS = 7;
const RETRY_MS = 500;
const TOO_OLD = `is older than the ${FEED_RETENTION_DAYS} days that events are kept`;
const FEED_RESET = "is from before the database was restored or lost changes";

const eventTypes: Readonly<Record<FeedEvent["type"], EventType>> = {
  created: EventType.CREATED,
  updated: EventType.UPDATED,
  deleted: EventType.DELETED,
};

export interface FeedOptions {
  readonly store: FeedStore;
  readonly logger: Logger;
  /** Default 15 s. */
  readonly heartbeatMs?: number;
}

/**
 * Creates the WatchUsers handler. Each reader holds a position and at most one page of events, so a
 * slow reader uses no more memory. Events come from the shared cache, or from the database if the
 * reader is behind.
 */
export function createFeed({
  store,
  logger,
  heartbeatMs = 15_000,
}: FeedOptions): UserApi["watchUsers"] {
  const tail = createFeedTail(store, logger);
  // After a restart all readers reconnect at once, so those of one event-loop turn share a
  // statement.
  const currentState = createBatcher<undefined, FeedState>({
    maxSize: Number.POSITIVE_INFINITY,
    run: async (readers) => Array(readers.length).fill(await tail.currentState()),
  });

  /**
   * Returns the next events. The list is empty if there are none yet, or if the database is down.
   */
  async function eventsAfter(position: number): Promise<FeedEvent[]> {
    if (position >= tail.head) return [];
    try {
      const limit = Math.min(FEED_PAGE, tail.head - position);
      const events = tail.after(position) ?? (await store.read(position, limit));
      if (events[0]?.position !== position + 1) throw tokenExpired(TOO_OLD);
      return events;
    } catch (error) {
      if (error instanceof DomainError && error.code === "unavailable") return [];
      throw error;
    }
  }

  return async function* watchUsers({ resumeToken }, context) {
    const state = await currentState(undefined);
    let position = resumeToken === "" ? state.head : positionOf(resumeToken, state);
    let nextHeartbeat = 0;
    const message = (type: EventType, userId: string): Plain<WatchUsersResponse> => {
      nextHeartbeat = performance.now() + heartbeatMs;
      return { type, userId, resumeToken: encodeToken(state.id, `${position}`) };
    };

    let wake = (): void => {};
    const unsubscribe = tail.subscribe(() => wake());
    context.onCancel(() => {
      // Unsubscribe here too, because a transport may drop a stream without closing it.
      unsubscribe();
      wake();
    });
    try {
      while (context.cancellation === undefined) {
        if (performance.now() >= nextHeartbeat) yield message(EventType.CHECKPOINT, "");
        const events = tail.feedId === state.id ? await eventsAfter(position) : [];
        if (tail.feedId !== state.id) throw tokenExpired(FEED_RESET);
        for (const event of events) {
          if (context.cancellation !== undefined) return;
          position = event.position;
          yield message(eventTypes[event.type], publicIdOf(event.userId));
        }
        if (events.length > 0 || context.cancellation !== undefined) continue;
        await new Promise<void>((resolve) => {
          const timer = setTimeout(
            resolve,
            position < tail.head ? RETRY_MS : nextHeartbeat - performance.now(),
          );
          wake = () => resolve(clearTimeout(timer));
        });
      }
    } finally {
      unsubscribe();
    }
  };
}

function positionOf(token: string, state: FeedState): number {
  const text = decodeToken(state.id, token) ?? "";
  if (!/^\d+$/.test(text) || Number(text) > state.head) {
    throw invalidInput({
      field: "resume_token",
      message: "is damaged, or belongs to another feed",
    });
  }
  if (Number(text) < state.prunedThrough) throw tokenExpired(TOO_OLD);
  return Number(text);
}

function tokenExpired(why: string): DomainError {
  const message = `${why}; start a new stream and list the users again`;
  return new DomainError("out_of_range", "RESUME_TOKEN_EXPIRED", "resume token expired", {
    details: [{ field: "resume_token", message }],
    httpStatus: 410,
  });
}
