import { normalizeHost } from "./target.js";

/**
 * Whether a host may be called. `*.example.com` covers subdomains at any depth, but not
 * `example.com` itself. Without a list, every host may.
 */
export function createHostAllowList(
  patterns: readonly string[] | undefined,
): (host: string) => boolean {
  if (patterns === undefined) return () => true;
  const exact = new Set<string>();
  const suffixes: string[] = [];
  for (const pattern of patterns) {
    const wildcard = pattern.startsWith("*.");
    const host = normalizeHost(wildcard ? pattern.slice(2) : pattern);
    if (host === undefined) continue;
    if (wildcard) suffixes.push(`.${host}`);
    else exact.add(host);
  }
  return (host) => exact.has(host) || suffixes.some((suffix) => host.endsWith(suffix));
}

interface Bucket {
  tokens: number;
  filledAtMs: number;
}

/**
 * A token bucket for each host, holding one second's calls. The function takes a token if there is
 * one. A rate of 0 is no limit.
 */
export function createHostThrottle(perSecond: number): (host: string, nowMs: number) => boolean {
  if (perSecond === 0) return () => true;
  // A bucket that rests for a second is full, just like a new one, so two generations are enough.
  let current = new Map<string, Bucket>();
  let previous = new Map<string, Bucket>();
  let turnedAtMs = 0;

  return (host, nowMs) => {
    if (nowMs - turnedAtMs >= 1000) {
      previous = current;
      current = new Map();
      turnedAtMs = nowMs;
    }
    let bucket = current.get(host);
    if (bucket === undefined) {
      bucket = previous.get(host) ?? { tokens: perSecond, filledAtMs: nowMs };
      current.set(host, bucket);
    }
    const earned = ((nowMs - bucket.filledAtMs) * perSecond) / 1000;
    bucket.tokens = Math.min(perSecond, bucket.tokens + earned);
    bucket.filledAtMs = nowMs;
    if (bucket.tokens < 1) return false;
    bucket.tokens -= 1;
    return true;
  };
}
