import type { IncomingHttpHeaders } from "node:http2";
import { Code, ConnectError } from "@connectrpc/connect";
import type { EnvelopedMessage } from "@connectrpc/connect/protocol";
import { endStreamFlag, endStreamFromJson } from "@connectrpc/connect/protocol-connect";
import { trailerFlag, trailerParse } from "@connectrpc/connect/protocol-grpc-web";
import { fromConnectError } from "../../kit/core/error-mapping.js";
import { DomainError } from "../../kit/core/errors.js";
import { connect, grpcErrorOf } from "../../kit/remote/protocols.js";
import type { WholeReply } from "../../kit/remote/send-unary.js";
import { asRefusal } from "../../kit/rpc/refusal.js";
import { FRAME_HEADER_BYTES } from "../../kit/rpc/wire.js";

/*
 * These functions find the error in a relayed reply, for the gateway's own log line, metric and
 * span.
 */

// Connect's error messages for a request that it cannot parse. It gives them the code `internal`.
const UNREADABLE = /^(parse binary|protocol error|received compressed envelope)/;

export function errorInWhole(reply: WholeReply): DomainError | undefined {
  const { headers, body, trailers = headers } = reply;
  return readOrSkip(() => {
    if ("grpc-status" in trailers) return grpcErrorOf(trailers);
    const status = Number(headers[":status"]);
    // Connect refuses a wrong method or content type with the status alone.
    if (status === 405 || status === 415)
      return asRefusal(new ConnectError(`HTTP ${status}`, Code.InvalidArgument));
    if (status !== 200) return connect.read(reply) as DomainError;
    if (!headers["content-type"]?.startsWith("application/grpc-web")) return undefined;
    // A failed unary call has no message, so its first frame is its last.
    return errorInEnd({ flags: body[0] ?? 0, data: body.subarray(FRAME_HEADER_BYTES) }, undefined);
  });
}

/** A stream ends in trailers with gRPC, and in a last frame with the other two protocols. */
export function errorInEnd(
  { flags, data }: EnvelopedMessage,
  trailers: IncomingHttpHeaders | undefined,
): DomainError | undefined {
  return readOrSkip(() => {
    if (trailers !== undefined) return grpcErrorOf(trailers);
    if (flags === trailerFlag) return grpcErrorOf(Object.fromEntries(trailerParse(data)));
    const error = flags === endStreamFlag ? endStreamFromJson(data).error : undefined;
    return error && fromConnectError(error);
  });
}

/** The reply goes to the client as it is, whether or not we can read it. */
function readOrSkip(read: () => DomainError | undefined): DomainError | undefined {
  try {
    return blameClientIfUnreadable(read());
  } catch (error) {
    return error instanceof DomainError ? blameClientIfUnreadable(error) : undefined;
  }
}

/**
 * A malformed request is the client's error, so it must not be logged as a bug or trigger an alert.
 */
function blameClientIfUnreadable(error: DomainError | undefined): DomainError | undefined {
  const original = error?.original;
  return original && UNREADABLE.test(original.rawMessage) ? asRefusal(original) : error;
}
