import type { JSONWebKeySet } from "jose";

const FETCH_TIMEOUT_MS = 3000;
const REDISCOVER_MS = 60_000;

/** Fetches the issuer's keys, or throws an error whose message is for the operator. */
export type KeySource = () => Promise<JSONWebKeySet>;

export function keysAt(url: string): KeySource {
  return () => fetchJson<JSONWebKeySet>(url, "the key set");
}

/**
 * Fetches the keys from the URL in the issuer's OpenID discovery document. If discovery fails
 * later, the last known URL is used.
 */
export function discoveredKeys(issuer: string): KeySource {
  let url: string | undefined;
  let askedAt = Number.NEGATIVE_INFINITY;
  return async () => {
    if (url === undefined || performance.now() - askedAt > REDISCOVER_MS) {
      askedAt = performance.now();
      url = await discover(issuer).catch((error) => {
        if (url === undefined) throw error;
        return url;
      });
    }
    return keysAt(url)();
  };
}

async function discover(issuer: string): Promise<string> {
  const what = "the discovery document of JWT_ISSUER";
  const document = await fetchJson<{ issuer?: unknown; jwks_uri?: unknown } | null>(
    `${issuer.replace(/\/$/, "")}/.well-known/openid-configuration`,
    what,
  );
  if (document?.issuer !== issuer)
    throw new Error(`${what} is for the issuer ${JSON.stringify(document?.issuer)}`);
  const url = document.jwks_uri;
  // Keys that are fetched without TLS could be replaced on the way.
  const schemes = issuer.startsWith("https:") ? /^https:\/\// : /^https?:\/\//;
  if (typeof url !== "string" || !schemes.test(url))
    throw new Error(`${what} has no jwks_uri, or one that is not https://`);
  return url;
}

async function fetchJson<Expected>(url: string, what: string): Promise<Expected> {
  const response = await fetch(url, {
    headers: { accept: "application/json, application/jwk-set+json" },
    redirect: "manual",
    signal: AbortSignal.timeout(FETCH_TIMEOUT_MS),
  });
  const body = await response.text();
  if (response.status !== 200) throw new Error(`${what} answered ${response.status}`);
  try {
    return JSON.parse(body);
  } catch {
    throw new Error(`${what} is not JSON`);
  }
}
