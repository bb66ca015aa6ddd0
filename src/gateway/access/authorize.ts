import { DomainError } from "../../kit/core/errors.js";
import type { Count } from "../../kit/core/minute-counter.js";
import type { Access } from "../../kit/core/scopes.js";
import { type Exchange, type HttpRequest, headerOf } from "../../kit/http/exchange.js";
import { looksLikeApiKey } from "../keys/api-key.js";
import type { Client } from "./client-address.js";
import { badCredential, type Credential, type Verifier } from "./credential.js";
import { parsePathPrefix } from "./path-prefix.js";
import type { RequestCounter } from "./request-counter.js";

const FAILED_LOGINS_PER_MINUTE = 60;
const STREAM_CHECK_MS = 500;

export interface AuthorizerOptions {
  readonly verifyKey: Verifier | undefined;
  readonly verifyJwt: Verifier | undefined;
  readonly findClient: (request: HttpRequest) => Client;
  readonly counter: RequestCounter;
  /** For a credential without its own limit; 0 is off. */
  readonly ratePerMinute: number;
}

/** Makes the gateway's one gate. It throws unless the request may have the access that its route demands. */
export function createAuthorizer(
  options: AuthorizerOptions,
): (exchange: Exchange, access: Access) => Promise<void> {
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
      // Good credentials are never held back by this, or one bad client could lock out its neighbours.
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

  return async (exchange, access) => {
    const prefix = headerOf(exchange.request, "x-forwarded-prefix");
    if (prefix !== undefined && findClient(exchange.request).isViaTrustedProxy)
      exchange.pathPrefix = parsePathPrefix(prefix);

    if (access === "public") return;
    if (access === "internal") return requireInternal(exchange, findClient(exchange.request));
    const credential = await authenticate(exchange);
    exchange.context.auth = credential.auth;
    exchange.context.principal = credential.auth.principal;

    const limit = credential.rateLimit ?? options.ratePerMinute;
    if (limit > 0) {
      const count = await counter.count(credential.auth.principal);
      exchange.replyHeaders["ratelimit-limit"] = limit;
      exchange.replyHeaders["ratelimit-remaining"] = Math.max(0, limit - count.consumedPoints);
      exchange.replyHeaders["ratelimit-reset"] = secondsLeft(count);
      if (count.consumedPoints > limit) {
        const source =
          credential.rateLimit === null ? "RATE_LIMIT_PER_MINUTE" : "the key's own limit";
        throw throttled("RATE_LIMITED", `over ${limit} requests a minute (${source})`, count);
      }
    }
    if (typeof access === "object" && !credential.hasScope(access.scope)) {
      exchange.replyHeaders["www-authenticate"] =
        `Bearer error="insufficient_scope", scope="${access.scope}"`;
      throw new DomainError(
        "permission_denied",
        "MISSING_SCOPE",
        `the credential lacks the scope ${access.scope}`,
      );
    }
    if (exchange.streaming !== "none") endWhenInvalid(exchange, credential, access);
  };
}

export function internalOnly(ranges: string = "INTERNAL_CIDRS"): DomainError {
  const message = `only direct clients in ${ranges} may use this path, and not over HTTP/1.0`;
  return new DomainError("permission_denied", "INTERNAL_ONLY", message);
}

function requireInternal({ route }: Exchange, client: Client): void {
  if (route === "/metrics") {
    if (!client.mayReadMetrics) throw internalOnly("INTERNAL_CIDRS or METRICS_CIDRS");
  } else if (!client.isInternal) throw internalOnly();
}

function endWhenInvalid(
  { context, response }: Exchange,
  credential: Credential,
  access: Access,
): void {
  const timer = setInterval(() => {
    const lacksScope = typeof access === "object" && !credential.hasScope(access.scope);
    if (!credential.isStillValid() || lacksScope)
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
