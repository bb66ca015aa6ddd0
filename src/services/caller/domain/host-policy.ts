import { normalizeHost } from "./target.js";

/**
 * Returns a function that says whether a host may be called. `*.example.com` covers subdomains at
 * any depth, but not `example.com` itself. Without a list, every host is allowed.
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
