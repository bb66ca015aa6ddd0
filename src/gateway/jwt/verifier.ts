import { errors } from "jose";
import { createAuth } from "../../kit/core/auth.js";
import { encodeAuth } from "../../kit/core/auth-header.js";
import { DomainError, StartupError } from "../../kit/core/errors.js";
import type { Logger } from "../../kit/core/logger.js";
import { readSettings } from "../../kit/core/settings.js";
import { badCredential, type Verifier } from "../access/credential.js";
import { rememberAccepted } from "./accepted-tokens.js";
import { claimAt, pickClaims, principalOf, scopesIn, subjectOf } from "./claims.js";
import { discoveredKeys, type KeySource, keysAt } from "./issuer.js";
import { createKeySet } from "./key-set.js";
import { jwtSettings } from "./settings.js";

// Only asymmetric algorithms are allowed. With a shared-secret algorithm, anyone could sign a token
// with the public key.
const ALGORITHMS = ["RS", "PS", "ES"]
  .flatMap((family) => [256, 384, 512].map((bits) => family + bits))
  .concat("EdDSA", "Ed25519");

/** Returns the verifier for JWTs, or undefined if the settings name no issuer. */
export function createJwtVerifier(env: NodeJS.ProcessEnv, logger: Logger): Verifier | undefined {
  const settings = readSettings(jwtSettings, env);
  const { JWT_ISSUER: issuer, JWT_AUDIENCE: audience, JWT_JWKS_URL: jwksUrl } = settings;
  if (!issuer && !audience && !jwksUrl) return undefined;
  if (!issuer || !audience)
    throw new StartupError(
      "JWT_JWKS_URL, JWT_ISSUER and JWT_AUDIENCE go together: only the first may be left out",
    );

  const { JWT_AUDIENCE_CLAIM: audienceClaim, JWT_SCOPE_PREFIX: prefix = "" } = settings;
  // An API has one audience. Another claim, such as `client_id`, may have a list of allowed values.
  const audiences: unknown[] = audienceClaim === "aud" ? [audience] : audience.split(/\s*,\s*/);
  const keySet = createKeySet(keySourceOf(issuer, jwksUrl), logger);
  const options = {
    issuer,
    algorithms: ALGORITHMS,
    requiredClaims: ["exp"],
    clockTolerance: settings.JWT_CLOCK_TOLERANCE_MS / 1000,
  };

  const verify: Verifier = async (token) => {
    const { payload } = await keySet.verify(token, options).catch((error) => {
      throw explain(error);
    });
    const isStillValid = (): boolean => Date.now() < (payload.exp ?? 0) * 1000;
    // jose allows the tolerance at both ends of a token's life. We allow it only at the start.
    if (!isStillValid()) throw expired();
    const intended = [claimAt(payload, audienceClaim)].flat();
    if (!intended.some((name) => name !== "" && audiences.includes(name)))
      throw badClaim(audienceClaim);
    const principal = principalOf(payload);
    if (principal === undefined) throw badClaim("sub");
    const auth = createAuth({
      principal,
      issuer,
      subject: subjectOf(payload),
      claims: pickClaims(payload, settings.JWT_FORWARD_CLAIMS),
      scopes: scopesIn(payload, settings.JWT_SCOPE_CLAIMS, prefix),
    });
    // This rejects a subject that is too long for a header. The result is cached for the call.
    encodeAuth(auth);
    return { auth, hasScope: auth.hasScope, rateLimit: null, isStillValid };
  };
  return rememberAccepted(verify, keySet);
}

function keySourceOf(issuer: string, jwksUrl: string | undefined): KeySource {
  if (jwksUrl !== undefined) return keysAt(jwksUrl);
  const { type } = jwtSettings.JWT_JWKS_URL;
  if (type.parse(issuer) !== undefined) return discoveredKeys(issuer);
  throw new StartupError(`without JWT_JWKS_URL, JWT_ISSUER takes ${type.takes}`);
}

/** jose's own errors carry the token's claims, so they are never passed on as a cause. */
function explain(error: unknown): DomainError {
  if (error instanceof DomainError) return error;
  if (error instanceof errors.JWTExpired) return expired();
  if (error instanceof errors.JWTClaimValidationFailed) return badClaim(error.claim);
  if (error instanceof errors.JOSEAlgNotAllowed)
    return badCredential("the token's algorithm is not an asymmetric one");
  return badCredential("the token is malformed, or not signed by a known key");
}

function expired(): DomainError {
  return badCredential("the token has expired");
}

function badClaim(name: string): DomainError {
  return badCredential(`the token's ${name} claim is missing or not accepted`);
}
