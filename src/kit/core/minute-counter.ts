import { RateLimiterMemory } from "rate-limiter-flexible";

/** Limits differ by credential, so the library only counts, and the caller compares. */
export const MINUTE = { duration: 60, points: Number.MAX_SAFE_INTEGER };

export interface Count {
  /** Requests in the current minute, this one included. */
  readonly consumedPoints: number;
  /** Until that minute ends. */
  readonly msBeforeNext: number;
}

/** Counts by name, in windows of a minute that begin with a name's first request. */
export function createMinuteCounter(): (name: string) => Promise<Count> {
  const counter = new RateLimiterMemory(MINUTE);
  return (name) => counter.consume(name);
}
