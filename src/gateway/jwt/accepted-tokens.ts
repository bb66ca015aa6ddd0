import { hash } from "node:crypto";
import type { Credential, Verifier } from "../access/credential.js";
import type { KeySet } from "./key-set.js";

const MAX_TOKENS = 1000;

interface Accepted {
  readonly credential: Credential;
  readonly keys: object;
  readonly atMs: number;
}

/**
 * Wraps a verifier so that a token's signature is not checked again at every request. A result is
 * reused only while a new check would give the same one: the token has not expired, and the keys
 * that accepted it have not been fetched again and are not due to be.
 */
export function rememberAccepted(verify: Verifier, keySet: KeySet): Verifier {
  const accepted = new Map<string, Accepted>();

  return async (token) => {
    // Only a hash is kept, so that the cache holds no secret.
    const id = hash("sha256", token);
    // This is read before the check. If the keys change during it, the result is never reused.
    const keys = keySet.freshKeys();
    const known = accepted.get(id);
    if (known && known.keys === keys && isInTime(known)) return known.credential;

    const credential = await verify(token);
    if (accepted.size >= MAX_TOKENS) accepted.clear();
    if (keys !== undefined) accepted.set(id, { credential, keys, atMs: Date.now() });
    return credential;
  };
}

function isInTime({ credential, atMs }: Accepted): boolean {
  // If the clock has been set back, the token's `nbf` may be in the future again.
  return Date.now() >= atMs && credential.isStillValid();
}
