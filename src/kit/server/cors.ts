import { DomainError } from "../core/errors.js";
import { type Exchange, headerOf, sendReply } from "../http/exchange.js";
import { isLoopbackHost, isOwnOrigin, pageOriginOf } from "../http/origin.js";

const EXPOSED_HEADERS = [
  "ETag, Link, Location, Retry-After, WWW-Authenticate, X-Request-Id",
  "RateLimit-Limit, RateLimit-Remaining, RateLimit-Reset",
  "Grpc-Status, Grpc-Message, Grpc-Status-Details-Bin",
].join(", ");

const METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"];
const ANY_HOST = /^(.*:\/\/)?[*.]+(:[\d*]+)?$/;

export interface CorsPolicy {
  /** Origins in which `*` stands for any text. Undefined means loopback origins. */
  readonly origins: readonly string[] | undefined;
  /**
   * Rejects other origins instead of only omitting the CORS headers. A service has no login, so a
   * foreign page must not be able to send it even a request whose reply it cannot read.
   */
  readonly refuseOthers: boolean;
}

/**
 * Returns a function that applies the policy. It returns false if it has already answered the
 * request.
 */
export function createCors(policy: CorsPolicy): (exchange: Exchange) => boolean {
  const isListed = matcherOf(policy.origins);
  const allowsAny = policy.origins?.includes("*") === true;
  // Browsers may send cookies and client certificates only from sites that the operator has listed.
  const named = policy.origins?.filter((pattern) => !ANY_HOST.test(pattern)) ?? [];
  const isNamed = matcherOf(named);

  return (exchange) => {
    const { head: request, replyHeaders } = exchange;
    const origin = pageOriginOf(request);
    if (!allowsAny || named.length > 0) replyHeaders.vary = "Origin";
    if (origin === undefined) return true;

    const isPreflight =
      request.method === "OPTIONS" && "access-control-request-method" in request.headers;
    if (!isListed(origin) && !isOwnOrigin(request, origin)) {
      if (!policy.refuseOthers && !isPreflight) return true;
      const message = "this origin is not in CORS_ORIGINS";
      exchange.tier.refuse(
        exchange,
        new DomainError("permission_denied", "ORIGIN_NOT_ALLOWED", message),
      );
      return false;
    }

    const withCredentials = isNamed(origin);
    replyHeaders["access-control-allow-origin"] = allowsAny && !withCredentials ? "*" : origin;
    if (withCredentials) replyHeaders["access-control-allow-credentials"] = "true";
    replyHeaders["access-control-expose-headers"] = EXPOSED_HEADERS;
    if (!isPreflight) return true;
    exchange.route = "preflight";
    // A proto's `custom` binding may have any method.
    const asked = headerOf(request, "access-control-request-method");
    const methods = asked && !METHODS.includes(asked) ? [...METHODS, asked] : METHODS;
    sendReply(exchange, 204, {
      "access-control-allow-methods": methods.join(", "),
      "access-control-allow-headers": headerOf(request, "access-control-request-headers") ?? "",
      "access-control-max-age": "7200",
    });
    return false;
  };
}

function matcherOf(origins: readonly string[] | undefined): (origin: string) => boolean {
  if (origins === undefined) {
    return (origin) => URL.canParse(origin) && isLoopbackHost(new URL(origin).hostname);
  }
  const patterns = origins.map((pattern) => {
    const literals = pattern.split("*").map((part) => part.replace(/[^\w]/g, "\\$&"));
    return new RegExp(`^${literals.join(".*")}$`, "i");
  });
  // A DNS name has at most 253 characters; the bound keeps several wildcards cheap.
  return (origin) => origin.length < 300 && patterns.some((pattern) => pattern.test(origin));
}
