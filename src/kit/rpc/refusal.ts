import { Code, ConnectError } from "@connectrpc/connect";
import type { UniversalServerResponse } from "@connectrpc/connect/protocol";
import * as connect from "@connectrpc/connect/protocol-connect";
import * as grpc from "@connectrpc/connect/protocol-grpc";
import * as grpcWeb from "@connectrpc/connect/protocol-grpc-web";
import { DomainError, errorCodes } from "../core/errors.js";
import { FRAME_HEADER_BYTES } from "./wire.js";

/* What Connect's handler refuses by itself: a message that is malformed, too large or too deep. */

export const TOO_DEEP = "NESTED_TOO_DEEP";

/**
 * Converts Connect's rejection of a request to a client error. The protocols would report a binary
 * message that cannot be decoded as `internal`.
 */
export function asRefusal(error: ConnectError): DomainError {
  if (/maximum recursion depth|Maximum call stack/i.test(error.rawMessage))
    return new DomainError(
      "invalid_argument",
      TOO_DEEP,
      "the message is nested over 100 levels deep",
    );
  const code = errorCodes[error.code - 1] ?? "unknown";
  const result =
    code === "resource_exhausted"
      ? new DomainError(code, "BODY_TOO_LARGE", error.rawMessage, { httpStatus: 413 })
      : new DomainError(code, "MALFORMED_RPC", error.rawMessage, { httpStatus: 400 });
  result.original = error;
  return result;
}

/**
 * Reads the error from a reply's last frame. Connect's handler does not report it in any other way.
 */
export function findError(
  { status, header, trailer }: UniversalServerResponse,
  last: Uint8Array,
): ConnectError | undefined {
  if (trailer !== undefined) return grpc.findTrailerError(trailer);
  if (status !== 200) {
    const plain = new ConnectError(`HTTP ${status}`, Code.InvalidArgument);
    return last.length === 0 ? plain : connect.errorFromJsonBytes(last, undefined, plain);
  }
  const type = header?.get("content-type") ?? "";
  const frame = last.subarray(FRAME_HEADER_BYTES);
  if (grpcWeb.contentTypeRegExp.test(type))
    return grpc.findTrailerError(grpcWeb.trailerParse(frame));
  return connect.contentTypeStreamRegExp.test(type)
    ? connect.endStreamFromJson(frame).error
    : undefined;
}
