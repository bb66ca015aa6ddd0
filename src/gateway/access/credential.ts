import { DomainError } from "../../kit/core/errors.js";

/** A verified API key or JWT. */
export interface Credential {
  /** Names the holder in logs, rate limits and idempotency keys. Safe in a header, and no secret. */
  readonly principal: string;
  hasScope(scope: string): boolean;
  /** Requests a minute, if it has a limit of its own. */
  readonly rateLimit: number | null;
  /** False once it has expired or been revoked. */
  isStillValid(): boolean;
}

/** Gives the credential that a bearer token stands for, or throws. */
export type Verifier = (token: string) => Credential | Promise<Credential>;

export function badCredential(message: string): DomainError {
  return new DomainError("unauthenticated", "INVALID_CREDENTIAL", message);
}
