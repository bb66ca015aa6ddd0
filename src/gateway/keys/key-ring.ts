import { setTimeout as sleep } from "node:timers/promises";
import { unavailable } from "../../kit/core/errors.js";
import type { Logger } from "../../kit/core/logger.js";
import { repeat } from "../../kit/core/repeat.js";
import { badCredential, type Credential, type Verifier } from "../access/credential.js";
import { type ApiKey, type ApiKeyStore, EVERY_SCOPE, hashApiKey } from "./api-key.js";

const RELOAD_MS = 1000;
// The promise that a revoked key stops working within 5 s holds only if an older copy is not used.
const TRUSTED_FOR_MS = 5000;
const MISS_SPACING_MS = 200;

export interface KeyRing {
  readonly verify: Verifier;
  /** Whether the copy is recent enough to be used. */
  isFresh(): boolean;
  close(): void;
}

/** Holds a copy of the key table, so that a request costs no query. */
export async function openKeyRing(store: ApiKeyStore, logger: Logger): Promise<KeyRing> {
  let keys = new Map<string, ApiKey>();
  let loadedAt = Number.NEGATIVE_INFINITY;
  let triedAt = Number.NEGATIVE_INFINITY;
  let nextReload: Promise<void> | undefined;

  async function reload(): Promise<void> {
    const startedAt = performance.now();
    const loaded = await store.unrevoked();
    if (startedAt < loadedAt) return;
    keys = new Map(loaded.map((key) => [key.hash, key]));
    loadedAt = startedAt;
  }

  /** Lets a key work the moment it is made. All misses share one reload, however many are sent. */
  function reloadForMiss(): Promise<void> {
    nextReload ??= sleep(Math.max(0, triedAt + MISS_SPACING_MS - performance.now())).then(() => {
      nextReload = undefined;
      triedAt = performance.now();
      return reload();
    });
    return nextReload;
  }

  const isFresh = (): boolean => performance.now() - loadedAt < TRUSTED_FOR_MS;

  function credentialOf(hash: string): Credential {
    const key = keys.get(hash);
    if (key === undefined) throw badCredential("the API key is unknown or revoked");
    const expiresAt = key.expiresAt?.getTime() ?? Number.POSITIVE_INFINITY;
    if (Date.now() >= expiresAt) throw badCredential("the API key has expired");
    return {
      principal: `key:${key.id}`,
      hasScope: (scope) => key.scopes.includes(scope) || key.scopes.includes(EVERY_SCOPE),
      rateLimit: key.rateLimit,
      isStillValid: () => keys.has(hash) && Date.now() < expiresAt,
    };
  }

  // A failure here is reported by the next reload, and the ring stays closed until one works.
  await reload().catch(() => {});
  return {
    verify(token) {
      const hash = hashApiKey(token);
      if (keys.has(hash) && isFresh()) return credentialOf(hash);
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
    isFresh,
    close: repeat({ name: "loading API keys", everyMs: RELOAD_MS, logger, run: reload }),
  };
}
