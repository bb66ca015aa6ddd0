import { AsyncResource } from "node:async_hooks";
import { causeOf, DomainError, type Logger } from "../../../kit/index.js";
import type { FeedEvent, FeedState, FeedStore } from "./feed-store.js";

const POLL_MS = 100;
export const FEED_PAGE = 500;

/**
 * A cache of the newest events. One poll serves all readers, and polling stops while there are
 * none.
 */
export interface FeedTail {
  /** The feed id from the last poll. The other members describe only that feed. */
  readonly feedId: string | undefined;
  /** The newest position seen. */
  readonly head: number;
  /**
   * Publishes pending events and returns the feed's state. It clears the cache if the feed's id has
   * changed.
   */
  currentState(): Promise<FeedState>;
  /** Returns the events after a position, or undefined if the cache does not go back that far. */
  after(position: number): FeedEvent[] | undefined;
  /**
   * Calls `onChange` whenever the head or the feed's id changes. Returns a function that
   * unsubscribes.
   */
  subscribe(onChange: () => void): () => void;
}

export function createFeedTail(store: FeedStore, logger: Logger): FeedTail {
  const subscribers = new Set<() => void>();
  let feedId: string | undefined;
  let recent: FeedEvent[] = [];
  let head = 0;
  let polling = false;
  let loggedBug = false;

  async function currentState(): Promise<FeedState> {
    const state = await store.publish();
    if (state.id === feedId) return state;
    if (feedId !== undefined)
      logger.warn({}, "the change feed was reset, so its readers start over");
    feedId = state.id;
    recent = [];
    head = 0;
    for (const notify of subscribers) notify();
    return state;
  }

  async function poll(): Promise<void> {
    const state = await currentState();
    if (state.head <= head) return;
    // Do not read past this head, because the store detects lost events only up to it.
    const from = Math.max(head, state.head - FEED_PAGE);
    const fresh = await store.read(from, state.head - from);
    if (state.id !== feedId) return;
    const joins = recent.at(-1)?.position === (fresh[0]?.position ?? 0) - 1;
    recent = joins ? [...recent, ...fresh].slice(-FEED_PAGE) : fresh;
    head = fresh.at(-1)?.position ?? state.head;
    for (const notify of subscribers) notify();
  }

  async function keepPolling(): Promise<void> {
    polling = subscribers.size > 0;
    if (!polling) return;
    try {
      await poll();
      loggedBug = false;
    } catch (error) {
      // Readers stay connected through an outage and catch up after it.
      const isNewBug = !(error instanceof DomainError) && !loggedBug;
      if (isNewBug) logger.error({ err: error }, "feed poll failed");
      else logger.debug({ cause: causeOf(error) }, "feed poll failed");
      loggedBug ||= isNewBug;
    }
    setTimeout(keepPolling, POLL_MS).unref();
  }

  // Bound here, so that the polls do not join the trace of whichever reader came first.
  const startPolling = AsyncResource.bind(keepPolling);

  return {
    get feedId() {
      return feedId;
    },
    get head() {
      return head;
    },
    currentState,
    after(position) {
      const skip = position + 1 - (recent[0]?.position ?? Number.POSITIVE_INFINITY);
      return skip >= 0 ? recent.slice(skip) : undefined;
    },
    subscribe(onChange) {
      subscribers.add(onChange);
      if (!polling) void startPolling();
      return () => subscribers.delete(onChange);
    },
  };
}
