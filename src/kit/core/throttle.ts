interface Bucket {
  tokens: number;
  filledAtMs: number;
}

/**
 * Creates a rate limiter with a token bucket for each key. A bucket holds one second's tokens. The
 * returned function takes a token, and returns false if there is none. A rate of 0 means no limit.
 */
export function createThrottle(perSecond: number): (key: string, nowMs?: number) => boolean {
  if (perSecond === 0) return () => true;
  // A bucket that is unused for a second is full again, like a new one. So buckets are kept in two
  // maps, and the older map is dropped every second.
  let current = new Map<string, Bucket>();
  let previous = new Map<string, Bucket>();
  let turnedAtMs = 0;

  return (key, nowMs = performance.now()) => {
    if (nowMs - turnedAtMs >= 1000) {
      previous = current;
      current = new Map();
      turnedAtMs = nowMs;
    }
    let bucket = current.get(key);
    if (bucket === undefined) {
      bucket = previous.get(key) ?? { tokens: perSecond, filledAtMs: nowMs };
      current.set(key, bucket);
    }
    const earned = ((nowMs - bucket.filledAtMs) * perSecond) / 1000;
    bucket.tokens = Math.min(perSecond, bucket.tokens + earned);
    bucket.filledAtMs = nowMs;
    if (bucket.tokens < 1) return false;
    bucket.tokens -= 1;
    return true;
  };
}
