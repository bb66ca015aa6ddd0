import { setTimeout as sleep } from "node:timers/promises";
import { createLocalJWKSet, errors, type JWTVerifyGetKey } from "jose";
import { causeOf, type DomainError, unavailable } from "../../kit/core/errors.js";
import type { Logger } from "../../kit/core/logger.js";
import type { KeySource } from "./issuer.js";

const FRESH_FOR_MS = 5 * 60_000;
const USABLE_FOR_MS = 24 * 3_600_000;
const FETCH_SPACING_MS = 1000;
// How long a token with a known key waits for a fetch that might withdraw that key.
const PATIENCE_MS = 500;

/**
 * Keeps a copy of the issuer's keys. It is fetched again when it is old or lacks a token's key, at
 * most once a second, and serves on while the issuer is away.
 */
export function createKeySet(source: KeySource, logger: Logger): JWTVerifyGetKey {
  let keys = createLocalJWKSet({ keys: [] });
  let fetchedAt = Number.NEGATIVE_INFINITY;
  let triedAt = Number.NEGATIVE_INFINITY;
  let failure: DomainError | undefined;
  let fetching: Promise<void> | undefined;
  const age = (): number => performance.now() - fetchedAt;

  async function fetchKeys(): Promise<void> {
    try {
      keys = createLocalJWKSet(await source());
      fetchedAt = performance.now();
      if (failure !== undefined) logger.info({}, "the JWT issuer is back");
      failure = undefined;
    } catch (error) {
      if (failure === undefined)
        logger.warn({ cause: causeOf(error) }, "fetching the JWT issuer's keys failed");
      const message = "tokens cannot be checked: the issuer's keys are unavailable";
      failure = unavailable("JWKS_UNAVAILABLE", message, error);
    }
    triedAt = performance.now();
    fetching = undefined;
  }

  async function refresh(): Promise<void> {
    if (performance.now() - triedAt >= FETCH_SPACING_MS) fetching ??= fetchKeys();
    await fetching;
  }

  return async (header, token) => {
    if (age() < USABLE_FOR_MS) {
      if (age() > FRESH_FOR_MS) {
        const refreshed = refresh();
        if (failure === undefined) await Promise.race([refreshed, sleep(PATIENCE_MS)]);
      }
      try {
        return await keys(header, token);
      } catch (error) {
        if (!(error instanceof errors.JWKSNoMatchingKey)) throw error;
      }
    }
    await refresh();
    // The key may be a new one, so without the issuer's word the token cannot be called bad.
    if (failure !== undefined) throw failure;
    return keys(header, token);
  };
}
