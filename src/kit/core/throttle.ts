interface Bucket {
  tokens: number;
  filledAtMs: number;
}

/**
 * A token bucket for each key, holding one second's worth. The function takes a token if there is
 * one. A rate of 0 is no limit.
 */
export function createThrottle(perSecond: number): (key: string, nowMs?: number) => boolean {
  if (perSecond === 0) return () => true;
  // A bucket that rests for a second is full, just like a new one, so two generations are enough.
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
