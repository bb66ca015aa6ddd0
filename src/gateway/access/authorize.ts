import { DomainError } from "../../kit/core/errors.js";
import type { Count } from "../../kit/core/minute-counter.js";
import type { Access } from "../../kit/core/scopes.js";
import { type Exchange, type HttpRequest, headerOf } from "../../kit/http/exchange.js";
import { looksLikeApiKey } from "../keys/api-key.js";
import type { ClientNetwork } from "./client-address.js";
import { badCredential, type Credential, type Verifier } from "./credential.js";
import { parsePathPrefix } from "./path-prefix.js";
import type { RequestCounter } from "./request-counter.js";

const FAILED_LOGINS_PER_MINUTE = 60;
const STREAM_CHECK_MS = 500;

export interface AuthorizerOptions {
  readonly verifyKey: Verifier | undefined;
  readonly verifyJwt: Verifier | undefined;
  readonly findClient: (request: HttpRequest) => ClientNetwork;
  readonly counter: RequestCounter;
  /** The limit for a credential that has none of its own. 0 means no limit. */
  readonly ratePerMinute: number;
}

/** A method that is called over RPC may need several scopes, one for each of its routes. */
export type Requirement = Access | { readonly scopes: readonly string[] };

/** Throws unless the request meets the requirement. It sets `context.auth` if there is a credential. */
export type Authorizer = (exchange: Exchange, requirement: Requirement) => Promise<void>;

/** Creates the check that every REST request and public RPC passes at the gateway. */
export function createAuthorizer(options: AuthorizerOptions): Authorizer {
  const { findClient, counter } = options;

  async function authenticate({ request, replyHeaders }: Exchange): Promise<Credential> {
    const { authorization } = request.headers;
    if (authorization === undefined) {
      replyHeaders["www-authenticate"] = "Bearer";
      throw new DomainError(
        "unauthenticated",
        "NO_CREDENTIAL",
        "send an API key or a JWT as Authorization: Bearer",
      );
    }
    try {
      const token = /^Bearer +(\S+)$/i.exec(authorization)?.[1];
      if (token === undefined)
        throw badCredential("Authorization must be Bearer and an API key or a JWT");
      const verify = looksLikeApiKey(token) ? options.verifyKey : options.verifyJwt;
      if (verify === undefined)
        throw badCredential("the credential is not of a kind that this gateway accepts");
      return await verify(token);
    } catch (error) {
      if (!(error instanceof DomainError) || error.code !== "unauthenticated") throw error;
      // Valid credentials are never throttled here. Otherwise one bad client could lock out
      // everyone who shares its address.
      const count = await counter.count(`failed:${findClient(request).network}`);
      if (count.consumedPoints > FAILED_LOGINS_PER_MINUTE)
        throw throttled(
          "TOO_MANY_FAILED_LOGINS",
          "too many failed logins from this address",
          count,
        );
      replyHeaders["www-authenticate"] = 'Bearer error="invalid_token"';
      throw error;
    }
  }

  async function limitRate(
    { replyHeaders }: Exchange,
    name: string,
    ownLimit: number | null,
  ): Promise<void> {
    const limit = ownLimit ?? options.ratePerMinute;
    if (limit === 0) return;
    const count = await counter.count(name);
    replyHeaders["ratelimit-limit"] = limit;
    replyHeaders["ratelimit-remaining"] = Math.max(0, limit - count.consumedPoints);
    replyHeaders["ratelimit-reset"] = secondsLeft(count);
    if (count.consumedPoints > limit) {
      const source = ownLimit === null ? "RATE_LIMIT_PER_MINUTE" : "the key's own limit";
      throw throttled("RATE_LIMITED", `over ${limit} requests a minute (${source})`, count);
    }
  }

  return async (exchange, requirement) => {
    const { request, context } = exchange;
    const prefix = headerOf(request, "x-forwarded-prefix");
    if (prefix !== undefined && findClient(request).isViaTrustedProxy)
      exchange.pathPrefix = parsePathPrefix(prefix);

    if (requirement === "public") return;
    if (requirement === "internal") return requireInternal(exchange, findClient(request));
    if (requirement === "anyone") {
      await limitRate(exchange, `address:${findClient(request).network}`, null);
      if (request.headers.authorization === undefined) return;
    }

    const credential = await authenticate(exchange);
    context.auth = credential.auth;
    context.principal = credential.auth.principal;
    if (requirement !== "anyone")
      await limitRate(exchange, context.principal, credential.rateLimit);

    const scopes = scopesOf(requirement);
    const missing = scopes.find((scope) => !credential.hasScope(scope));
    if (missing !== undefined) {
      exchange.replyHeaders["www-authenticate"] =
        `Bearer error="insufficient_scope", scope="${scopes.join(" ")}"`;
      const message = `the credential lacks the scope ${missing}`;
      throw new DomainError("permission_denied", "MISSING_SCOPE", message);
    }
    if (exchange.streaming !== "none") endWhenInvalid(exchange, credential, scopes);
  };
}

export function scopesOf(requirement: Requirement): readonly string[] {
  if (typeof requirement === "string") return [];
  return "scope" in requirement ? [requirement.scope] : requirement.scopes;
}

export function internalOnly(ranges: string = "INTERNAL_CIDRS"): DomainError {
  const message = `only direct clients in ${ranges} may use this path, and not over HTTP/1.0`;
  return new DomainError("permission_denied", "INTERNAL_ONLY", message);
}

function requireInternal({ route }: Exchange, client: ClientNetwork): void {
  if (route === "/metrics") {
    if (!client.mayReadMetrics) throw internalOnly("INTERNAL_CIDRS or METRICS_CIDRS");
  } else if (!client.isInternal) throw internalOnly();
}

function endWhenInvalid(
  { context, response }: Exchange,
  credential: Credential,
  scopes: readonly string[],
): void {
  const timer = setInterval(() => {
    if (!credential.isStillValid() || !scopes.every(credential.hasScope))
      context.cancel(badCredential("the credential is no longer valid"));
  }, STREAM_CHECK_MS).unref();
  context.onCancel(() => clearInterval(timer));
  response.once("close", () => clearInterval(timer));
}

function throttled(reason: string, message: string, count: Count): DomainError {
  return new DomainError("resource_exhausted", reason, message, {
    retryAfterSeconds: secondsLeft(count),
  });
}

function secondsLeft(count: Count): number {
  return Math.max(1, Math.ceil(count.msBeforeNext / 1000));
}
