import type { RequestHead } from "../http/exchange.js";

/** Carries the gateway's authenticated principal to a service. */
export const PRINCIPAL_HEADER = "x-twotier-principal";

/** Carries the ids of the requests that the gateway joined in one call. */
export const JOINED_HEADER = "x-twotier-joined";

export const UNKNOWN_METHOD = "UNKNOWN_METHOD";

/** A flag byte and a length, before each message of gRPC and of a stream. */
export const FRAME_HEADER_BYTES = 5;

/** gRPC or gRPC-Web. */
export function isGrpc(request: RequestHead): boolean {
  return /^application\/grpc/i.test(request.headers["content-type"] ?? "");
}
