import { Code, ConnectError } from "@connectrpc/connect";
import { type EnvelopedMessage, transformSplitEnvelope } from "@connectrpc/connect/protocol";
import type { StreamingReply } from "./open-stream.js";
import { grpcErrorOf, grpcMessageOf, notAnRpcReply } from "./protocols.js";
import { MAX_REPLY_BYTES, replyTooLarge } from "./send-unary.js";

/** Gives the reply back if it is gRPC's, and throws NoAnswer if it is a proxy's page, say. */
export function requireGrpc(reply: StreamingReply): StreamingReply {
  const { headers } = reply;
  if ("grpc-status" in headers || headers["content-type"]?.startsWith("application/grpc"))
    return reply;
  reply.close();
  throw notAnRpcReply(headers);
}

/** The messages of a gRPC reply. It throws unless the back end ended the reply with success. */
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

/** The whole frames of a reply, which gRPC, gRPC-Web and Connect streams all consist of. */
export async function* framesOf(reply: StreamingReply): AsyncIterable<EnvelopedMessage> {
  try {
    yield* transformSplitEnvelope(MAX_REPLY_BYTES)(reply.body);
  } catch (error) {
    const isTooLarge = ConnectError.from(error).code === Code.ResourceExhausted;
    throw isTooLarge ? replyTooLarge() : reply.whyBrokenOff();
  }
}
