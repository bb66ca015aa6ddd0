import { hash } from "node:crypto";
import type { Credential, Verifier } from "../access/credential.js";
import type { KeySet } from "./key-set.js";

const MAX_TOKENS = 1000;

/**
 * Wraps a verifier so that a token's signature is not checked again at every request. A result is
 * reused only while a new check would give the same one: the token has not expired, and the keys
 * that accepted it have not been fetched again and are not due to be.
 */
export function rememberAccepted(verify: Verifier, keySet: KeySet): Verifier {
  const accepted = new Map<string, { credential: Credential; keys: object }>();

  return async (token) => {
    // Only a hash is kept, so that the cache holds no secret.
    const id = hash("sha256", token);
    // This is read before the check. If the keys change during it, the result is never reused.
    const keys = keySet.freshKeys();
    const known = accepted.get(id);
    if (known && known.keys === keys && known.credential.isStillValid()) return known.credential;

    const credential = await verify(token);
    if (accepted.size >= MAX_TOKENS) accepted.clear();
    if (keys !== undefined) accepted.set(id, { credential, keys });
    return credential;
  };
}
