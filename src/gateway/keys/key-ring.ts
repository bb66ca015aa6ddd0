import { setTimeout as sleep } from "node:timers/promises";
import { type Auth, createAuth } from "../../kit/core/auth.js";
import { unavailable } from "../../kit/core/errors.js";
import type { Logger } from "../../kit/core/logger.js";
import { repeat } from "../../kit/core/repeat.js";
import { badCredential, type Credential, type Verifier } from "../access/credential.js";
import { type ApiKey, type ApiKeyStore, hashApiKey } from "./api-key.js";

const RELOAD_MS = 1000;
// The cache can be this old while the database is healthy, so readiness never requires a newer one.
const USUAL_AGE_MS = 3000;
const MISS_SPACING_MS = 200;
const STANDBY_CHECK_MS = 60_000;
const ON_STANDBY =
  "API keys are read from a standby; while replication lags, a revoked key keeps working. Point DATABASE_URL at the primary";

export interface KeyRing {
  readonly verify: Verifier;
  /** False once the database has been down for so long that the cached keys cannot be used. */
  canVerify(): boolean;
  close(): void;
}

/**
 * Caches the key table, so that a request needs no query. A cache that is older than `maxStaleMs`
 * is not used, which limits how long a revoked key can work.
 */
export async function openKeyRing(
  store: ApiKeyStore,
  maxStaleMs: number,
  logger: Logger,
): Promise<KeyRing> {
  let keys = new Map<string, ApiKey>();
  let loadedAt = Number.NEGATIVE_INFINITY;
  let triedAt = Number.NEGATIVE_INFINITY;
  let nextReload: Promise<void> | undefined;
  let standbyCheckedAt = Number.NEGATIVE_INFINITY;
  let isOnStandby = false;

  async function reload(): Promise<void> {
    const startedAt = performance.now();
    const loaded = await store.unrevoked();
    if (startedAt < loadedAt) return;
    keys = new Map(loaded.map((key) => [key.hash, key]));
    loadedAt = startedAt;
  }

  /** The check is repeated, because a failover can turn the same address into a standby. */
  async function reloadAndCheckServer(): Promise<void> {
    await reload();
    if (performance.now() - standbyCheckedAt < STANDBY_CHECK_MS) return;
    const wasOnStandby = isOnStandby;
    isOnStandby = await store.isStandby();
    standbyCheckedAt = performance.now();
    if (isOnStandby && !wasOnStandby) logger.warn({}, ON_STANDBY);
  }

  /**
   * Reloads after a cache miss, so that a new key works at once. Concurrent misses share one
   * reload.
   */
  function reloadForMiss(): Promise<void> {
    nextReload ??= sleep(Math.max(0, triedAt + MISS_SPACING_MS - performance.now())).then(() => {
      nextReload = undefined;
      triedAt = performance.now();
      return reload();
    });
    return nextReload;
  }

  const age = (): number => performance.now() - loadedAt;

  function credentialOf(hash: string): Credential {
    const key = keys.get(hash);
    if (key === undefined) throw badCredential("the API key is unknown or revoked");
    if (!isInForce(key)) throw badCredential("the API key has expired");
    // An open stream calls `hasScope` and `isStillValid` later, so they read the latest copy of the
    // key.
    return {
      auth: authOf(key),
      hasScope: (scope) => authOf(keys.get(hash) ?? key).hasScope(scope),
      rateLimit: key.rateLimit,
      isStillValid: () => isInForce(keys.get(hash)),
    };
  }

  // The next reload logs a failure. API keys get 503 until a reload succeeds.
  await reloadAndCheckServer().catch(() => {});
  return {
    verify(token) {
      const hash = hashApiKey(token);
      if (keys.has(hash) && age() < maxStaleMs) return credentialOf(hash);
      return reloadForMiss().then(
        () => credentialOf(hash),
        (error) => {
          throw unavailable(
            "KEYS_UNAVAILABLE",
            "API keys cannot be checked: the database is unavailable",
            error,
          );
        },
      );
    },
    canVerify: () => age() < Math.max(maxStaleMs, USUAL_AGE_MS),
    close: repeat({
      name: "loading API keys",
      everyMs: RELOAD_MS,
      logger,
      run: reloadAndCheckServer,
    }),
  };
}

function isInForce(key: ApiKey | undefined): boolean {
  return key !== undefined && (key.expiresAt === null || Date.now() < key.expiresAt.getTime());
}

const auths = new WeakMap<ApiKey, Auth>();

/** A key's requests share one Auth until the next reload, so its header is encoded only once. */
function authOf(key: ApiKey): Auth {
  let auth = auths.get(key);
  if (auth === undefined) {
    auth = createAuth({ principal: `key:${key.id}`, scopes: key.scopes });
    auths.set(key, auth);
  }
  return auth;
}
