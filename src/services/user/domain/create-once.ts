import { createHash } from "node:crypto";
import { DomainError, invalidInput } from "../../../kit/index.js";
import { hasAtMost, problemWithCharacters, type UserTexts } from "./fields.js";
import type { Taken, UserRecord, UserStore } from "./store.js";

export const IDEMPOTENCY_HOURS = 24;

/** Creates a user under an idempotency key, or finds the one that the key made before. */
export async function createOnce(
  store: UserStore,
  texts: UserTexts,
  key: string,
  principal: string,
  issuer?: string,
): Promise<UserRecord | Taken> {
  const problem = hasAtMost(255, key)
    ? problemWithCharacters(key)
    : "must be at most 255 characters";
  if (problem !== undefined) throw invalidInput(keyProblem(problem));

  const fingerprint = hash(texts.username.text, texts.email.text, texts.fullName.text);
  const claim = (...parts: string[]): ReturnType<UserStore["createOnce"]> =>
    store.createOnce(texts, { key: hash(...parts), fingerprint, issuer });
  let result = await claim(principal, key);
  // Two issuers can share a principal. The first to use a key keeps the hash that earlier versions
  // look for, so a retry is recognized by any replica during a release.
  if ("userId" in result && issuer && result.issuer && result.issuer !== issuer) {
    result = await claim(issuer, principal, key);
  }
  if (!("userId" in result)) return result;

  if (result.fingerprint?.equals(fingerprint) === false) {
    throw new DomainError("invalid_argument", "IDEMPOTENCY_KEY_REUSED", "invalid input", {
      details: [keyProblem("was already used for a different request")],
    });
  }
  const user = await store.get(result.userId);
  if (user !== undefined) return user;
  // A late retry must not create a deleted user again.
  throw new DomainError("not_found", "USER_NOT_FOUND", "user not found", {
    details: [keyProblem("created a user that has since been deleted")],
  });
}

function keyProblem(message: string): { field: string; message: string } {
  return { field: "request_id", message: `(the Idempotency-Key) ${message}` };
}

function hash(...parts: string[]): Buffer {
  return createHash("sha256").update(JSON.stringify(parts)).digest();
}
