import { Code, ConnectError } from "@connectrpc/connect";
import { type EnvelopedMessage, transformSplitEnvelope } from "@connectrpc/connect/protocol";
import type { DomainError } from "../core/errors.js";
import type { StreamingReply } from "./open-stream.js";
import { errorInOtherReply, grpcErrorOf, grpcMessageOf, isGrpcReply } from "./protocols.js";
import { MAX_REPLY_BYTES, replyTooLarge } from "./send-unary.js";

/** Returns the reply if it is gRPC's. For a proxy's page, it returns an error or throws NoAnswer. */
export function requireGrpc(reply: StreamingReply): StreamingReply | DomainError {
  if (isGrpcReply(reply.headers)) return reply;
  reply.close();
  return errorInOtherReply(reply.headers);
}

/**
 * Yields the messages of a gRPC reply. It throws unless the back end ended the reply with success.
 */
export async function* messagesOf(reply: StreamingReply): AsyncIterable<Uint8Array> {
  try {
    for await (const { flags, data } of framesOf(reply)) yield grpcMessageOf(flags, data);
    const end = reply.trailers ?? reply.headers;
    if (end["grpc-status"] === undefined) throw reply.whyBrokenOff();
    const error = grpcErrorOf(end);
    if (error !== undefined) throw error;
  } finally {
    reply.close();
  }
}

/** Yields the frames of a reply. gRPC, gRPC-Web and Connect streams all use the same framing. */
export async function* framesOf(reply: StreamingReply): AsyncIterable<EnvelopedMessage> {
  try {
    yield* transformSplitEnvelope(MAX_REPLY_BYTES)(reply.body);
  } catch (error) {
    const isTooLarge = ConnectError.from(error).code === Code.ResourceExhausted;
    throw isTooLarge ? replyTooLarge() : reply.whyBrokenOff();
  }
}
