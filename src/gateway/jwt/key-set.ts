import { setTimeout as sleep } from "node:timers/promises";
import {
  createLocalJWKSet,
  errors,
  type JWTVerifyGetKey,
  type JWTVerifyOptions,
  type JWTVerifyResult,
  jwtVerify,
} from "jose";
import { causeOf, type DomainError, unavailable } from "../../kit/core/errors.js";
import type { Logger } from "../../kit/core/logger.js";
import type { KeySource } from "./issuer.js";

const FRESH_FOR_MS = 5 * 60_000;
const USABLE_FOR_MS = 24 * 3_600_000;
const FETCH_SPACING_MS = 1000;
// How long a token with a known key waits for a fetch that might withdraw that key.
const MAX_STALE_WAIT_MS = 500;

export interface KeySet {
  verify(token: string, options: JWTVerifyOptions): Promise<JWTVerifyResult>;
  /** The cached keys, which are a new object after each fetch. Undefined if a fetch is due. */
  freshKeys(): object | undefined;
}

/**
 * Creates a cache of the issuer's keys. They are fetched again when they are old or none of them
 * signed a token, at most once a second. While the issuer is down, the cached keys stay in use.
 */
export function createKeySet(source: KeySource, logger: Logger): KeySet {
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

  const findKey: JWTVerifyGetKey = async (header, token) => {
    if (age() < USABLE_FOR_MS) {
      if (age() > FRESH_FOR_MS) {
        const refreshed = refresh();
        if (failure === undefined) await Promise.race([refreshed, sleep(MAX_STALE_WAIT_MS)]);
      }
      try {
        return await keys(header, token);
      } catch (error) {
        if (!(error instanceof errors.JWKSNoMatchingKey)) throw error;
      }
    }
    await refresh();
    // The key may be a new one, so while the issuer is down this is a 503 and not a 401.
    if (failure !== undefined) throw failure;
    return keys(header, token);
  };

  const verify: KeySet["verify"] = async (token, options) => {
    const keysAtStart = keys;
    try {
      return await verifyWithAnyKey(token, findKey, options);
    } catch (error) {
      if (!(error instanceof errors.JWSSignatureVerificationFailed)) throw error;
      // The issuer may have replaced a key and kept its `kid`. If it is down, nobody waits for it.
      const refreshed = refresh();
      if (failure === undefined) await refreshed;
      if (keys === keysAtStart) throw error;
      return verifyWithAnyKey(token, findKey, options);
    }
  };

  return { verify, freshKeys: () => (age() > FRESH_FOR_MS ? undefined : keys) };
}

/** Several keys match if the issuer lists one twice or reuses a `kid`, or if the token has no `kid`. */
async function verifyWithAnyKey(
  token: string,
  findKey: JWTVerifyGetKey,
  options: JWTVerifyOptions,
): Promise<JWTVerifyResult> {
  try {
    return await jwtVerify(token, findKey, options);
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
    for await (const key of error) {
      try {
        return await jwtVerify(token, key, options);
      } catch (failure) {
        // jose throws a TypeError for a key that it will not use, such as a short RSA key.
        const isWrongKey =
          failure instanceof errors.JWSSignatureVerificationFailed || failure instanceof TypeError;
        if (!isWrongKey) throw failure;
      }
    }
    throw new errors.JWSSignatureVerificationFailed();
  }
}
