import type { Auth } from "../../kit/core/auth.js";
import { DomainError } from "../../kit/core/errors.js";

/** A verified API key or JWT. */
export interface Credential {
  /** What back ends are told. It holds no secret. */
  readonly auth: Auth;
  /** Unlike `auth`, this follows changes to an API key while a stream is open. */
  hasScope(scope: string): boolean;
  /** Its own rate limit in requests a minute, or null for the gateway's default. */
  readonly rateLimit: number | null;
  /** False once it has expired or been revoked. */
  isStillValid(): boolean;
}

/** Verifies a bearer token and returns its credential, or throws. */
export type Verifier = (token: string) => Credential | Promise<Credential>;

export function badCredential(message: string): DomainError {
  return new DomainError("unauthenticated", "INVALID_CREDENTIAL", message);
}
