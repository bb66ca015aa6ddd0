import { RateLimiterMemory } from "rate-limiter-flexible";

/**
 * Each credential has its own limit, so the library only counts, and the caller compares the count
 * with the limit.
 */
export const MINUTE = { duration: 60, points: Number.MAX_SAFE_INTEGER };

export interface Count {
  /** Requests in the current minute, this one included. */
  readonly consumedPoints: number;
  /** The time until the current minute ends. */
  readonly msBeforeNext: number;
}

/** Counts requests by name, in one-minute windows. A window starts with a name's first request. */
export function createMinuteCounter(): (name: string) => Promise<Count> {
  const counter = new RateLimiterMemory(MINUTE);
  return (name) => counter.consume(name);
}
