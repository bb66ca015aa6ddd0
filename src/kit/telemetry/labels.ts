import { type Exchange, sentStatusOf } from "../http/exchange.js";

const KNOWN_METHODS = new Set(["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]);

/** In HTTP/2 a method can be any text, which must not become a label. */
export function methodOf({ head: request }: Exchange): string {
  return KNOWN_METHODS.has(request.method ?? "") ? (request.method as string) : "OTHER";
}

/**
 * Returns the status that REST would give. gRPC reports failures with HTTP 200, so its own status
 * says nothing.
 */
export function statusOf(exchange: Exchange): number {
  return exchange.error?.httpStatus ?? sentStatusOf(exchange) ?? exchange.response.statusCode;
}
