import { createRemoteJWKSet, errors, type JWTPayload, jwtVerify } from "jose";
import { type DomainError, unavailable } from "../../kit/core/errors.js";
import { badCredential, type Verifier } from "../access/credential.js";

// Asymmetric only: with a shared-secret algorithm, the public key itself could sign a token.
const ALGORITHMS = ["RS", "PS", "ES"]
  .flatMap((family) => [256, 384, 512].map((bits) => family + bits))
  .concat("EdDSA", "Ed25519");

export interface JwtOptions {
  readonly jwksUrl: string;
  readonly issuer: string;
  readonly audience: string;
}

export function createJwtVerifier({ jwksUrl, issuer, audience }: JwtOptions): Verifier {
  // An unknown key id fetches the set again, at most once a second, so a rotation is seen at once.
  const remoteKeys = createRemoteJWKSet(new URL(jwksUrl), {
    cooldownDuration: 1000,
    cacheMaxAge: 300_000,
    timeoutDuration: 3000,
  });
  const keyFor = (...token: Parameters<typeof remoteKeys>): ReturnType<typeof remoteKeys> =>
    remoteKeys(...token).catch((error) => {
      if (
        error instanceof errors.JWKSNoMatchingKey ||
        error instanceof errors.JWKSMultipleMatchingKeys
      )
        throw error;
      throw new KeySetError("the key set is unavailable", { cause: error });
    });

  return async (token) => {
    const options = { issuer, audience, algorithms: ALGORITHMS, requiredClaims: ["exp", "sub"] };
    const { payload } = await jwtVerify(token, keyFor, options).catch((error) => {
      throw explain(error);
    });
    return {
      principal: `jwt:${encodeURIComponent(String(payload.sub).toWellFormed())}`,
      hasScope: (scope) => scopesIn(payload).includes(scope),
      rateLimit: null,
      isStillValid: () => Date.now() < (payload.exp ?? 0) * 1000,
    };
  };
}

class KeySetError extends Error {}

/** Issuers differ: `scope` or `scp`, as one string or as a list. */
function scopesIn(payload: JWTPayload): unknown[] {
  const claim = payload.scope ?? payload.scp;
  if (typeof claim === "string") return claim.split(" ");
  return Array.isArray(claim) ? claim : [];
}

/** jose's own errors carry the token's claims, so they are never passed on as a cause. */
function explain(error: unknown): DomainError {
  if (error instanceof KeySetError) {
    return unavailable(
      "JWKS_UNAVAILABLE",
      "tokens cannot be checked: JWT_JWKS_URL is unavailable",
      error.cause,
    );
  }
  if (error instanceof errors.JWTExpired) return badCredential("the token has expired");
  if (error instanceof errors.JWTClaimValidationFailed)
    return badCredential(`the token's ${error.claim} claim is missing or not accepted`);
  if (error instanceof errors.JOSEAlgNotAllowed)
    return badCredential("the token's algorithm is not an asymmetric one");
  return badCredential("the token is malformed, or not signed by a known key");
}
