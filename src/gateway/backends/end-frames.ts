import { type EnvelopedMessage, encodeEnvelope } from "@connectrpc/connect/protocol";
import { endStreamFlag } from "@connectrpc/connect/protocol-connect";
import { trailerFlag, trailerParse, trailerSerialize } from "@connectrpc/connect/protocol-grpc-web";
import type { RequestContext } from "../../kit/core/context.js";
import { isMetadataName } from "../../kit/core/metadata.js";
import type { HeaderRules } from "../../kit/remote/remote-api.js";
import { FRAME_HEADER_BYTES } from "../../kit/rpc/wire.js";

/* gRPC-Web and Connect's streams send trailers in a last frame, so RETURN_HEADERS applies to it. */

export function isEndFrame({ flags }: EnvelopedMessage): boolean {
  return (flags & (endStreamFlag | trailerFlag)) !== 0;
}

/** The data of a last frame, with only the trailers that may reach the client. */
export function withReturnedTrailers(
  { flags, data }: EnvelopedMessage,
  context: RequestContext,
  rules: HeaderRules | undefined,
): Uint8Array {
  if (flags === endStreamFlag) {
    const { error, metadata } = JSON.parse(Buffer.from(data).toString());
    rules?.takeTrailers(context, metadata);
    const returned = [...(context.replyTrailers ?? [])].map(([name, value]) => [name, [value]]);
    const kept = returned.length > 0 ? Object.fromEntries(returned) : undefined;
    return Buffer.from(JSON.stringify({ error, metadata: kept }));
  }
  // Our services never compress a last frame.
  if (flags !== trailerFlag) return data;
  const trailers = [...trailerParse(data)];
  rules?.takeTrailers(context, Object.fromEntries(trailers));
  const status = trailers.filter(([name]) => name.startsWith("grpc-") && !isMetadataName(name));
  return trailerSerialize(new Headers([...status, ...(context.replyTrailers ?? [])]));
}

/** The same for the whole body of a unary gRPC-Web reply, which has at most one message. */
export function withReturnedWebTrailers(
  body: Buffer,
  context: RequestContext,
  rules: HeaderRules | undefined,
): Buffer {
  const hasMessage = body.length >= FRAME_HEADER_BYTES && body[0] !== trailerFlag;
  const at = hasMessage ? FRAME_HEADER_BYTES + body.readUInt32BE(1) : 0;
  if (body[at] !== trailerFlag) return body;
  const last = { flags: trailerFlag, data: body.subarray(at + FRAME_HEADER_BYTES) };
  const frame = encodeEnvelope(trailerFlag, withReturnedTrailers(last, context, rules));
  return Buffer.concat([body.subarray(0, at), frame]);
}
