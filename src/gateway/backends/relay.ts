import { once } from "node:events";
import type { ServerResponse } from "node:http";
import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http2";
import { type EnvelopedMessage, encodeEnvelope } from "@connectrpc/connect/protocol";
import { toDomainError } from "../../kit/core/error-mapping.js";
import type { DomainError } from "../../kit/core/errors.js";
import { isMetadataName } from "../../kit/core/metadata.js";
import { bodyChunks, readWholeBody } from "../../kit/http/body.js";
import { canReply, type Exchange, isHttp2 } from "../../kit/http/exchange.js";
import type { Balancer } from "../../kit/remote/balancer.js";
import { framesOf } from "../../kit/remote/grpc-stream.js";
import { openStream, type StreamingReply } from "../../kit/remote/open-stream.js";
import { connectErrorOf, errorInOtherReply, isOkWithType } from "../../kit/remote/protocols.js";
import type { HeaderRules } from "../../kit/remote/remote-api.js";
import { sendUnary, type WholeReply } from "../../kit/remote/send-unary.js";
import { applyDeadline, timeoutHeaderOf } from "../../kit/rpc/deadline.js";
import { endRpcStream } from "../../kit/rpc/error-reply.js";
import { trailersOf } from "../../kit/rpc/trailers.js";
import { FRAME_HEADER_BYTES, isGrpc } from "../../kit/rpc/wire.js";
import { isEndFrame, withReturnedTrailers, withReturnedWebTrailers } from "./end-frames.js";
import { errorInEnd, errorInWhole } from "./relayed-error.js";

// Only the protocols' own headers and the listed ones are copied, so a client cannot forge an
// identity header.
const PROTOCOL_HEADER =
  /^(content-(type|length|encoding)$|accept-encoding$|allow$|connect-|grpc-|traceparent$|tracestate$)/;
// The content types of a successful reply, by protocol. Each protocol's requests have the same ones.
const WEB_TYPE = /^application\/grpc-web(\+proto|\+json)?\s*(;|$)/i;
const UNARY_CONNECT_TYPE = /^application\/(proto|json)\s*(;|$)/i;
const PROTOCOL_TYPES = [
  /^application\/grpc(\+proto|\+json)?\s*(;|$)/i,
  WEB_TYPE,
  /^application\/connect\+(proto|json)\s*(;|$)/i,
];
// The back end should enforce the client's deadline. If it does not, the gateway ends the call this
// much later.
const DEADLINE_GRACE_MS = 250;
// An error page is read up to this many chunks.
const MAX_PAGE_CHUNKS = 100;

/** One method of a back end. */
export interface RelayTarget {
  readonly balancer: Balancer;
  readonly isSafeToRepeat: boolean;
  /** Whether a shutdown may end its stream as a success, since its client then resumes. */
  readonly isFeed: boolean;
  /** The deadline of a unary call whose client sets none. */
  readonly timeoutMs: number;
  /** If true, `timeoutMs` also replaces a client's longer deadline. */
  readonly isTimeoutConfigured: boolean;
  readonly headerRules?: HeaderRules;
}

/** Copies one call to a replica undecoded, and its reply back. Rejects if no reply has begun. */
export async function relay(
  exchange: Exchange,
  target: RelayTarget,
  own: OutgoingHttpHeaders,
): Promise<void> {
  const { request, context } = exchange;
  const headers: OutgoingHttpHeaders = {
    ...protocolHeaders(request.headers),
    ...target.headerRules?.forward(context),
    ...own,
    ":method": request.method,
    te: "trailers",
    "x-request-id": context.requestId,
  };
  context.hasTrailers = true;
  const hasValidTimeout = applyDeadline(exchange, DEADLINE_GRACE_MS);
  if (hasValidTimeout && target.isTimeoutConfigured && exchange.streaming === "none") {
    // A longer deadline is dropped, so that the call gets `timeoutMs`.
    if ((context.deadline ?? Number.POSITIVE_INFINITY) > Date.now() + target.timeoutMs) {
      context.deadline = undefined;
      delete headers[timeoutHeaderOf(request)];
    }
  }
  const reply = await call(exchange, target, headers);
  if (reply instanceof Error) throw reply;
  target.headerRules?.takeHeaders(context, reply.headers);
  if (!("close" in reply)) return sendWhole(exchange, reply, target);
  try {
    await sendFrames(exchange, reply, target);
  } finally {
    reply.close();
  }
}

async function call(
  exchange: Exchange,
  { balancer, isSafeToRepeat, timeoutMs }: RelayTarget,
  headers: OutgoingHttpHeaders,
): Promise<WholeReply | StreamingReply | DomainError> {
  const { request, context, streaming } = exchange;
  const requestType = request.headers["content-type"] ?? "";
  const type = PROTOCOL_TYPES.find((one) => one.test(requestType)) ?? UNARY_CONNECT_TYPE;
  const { deadline } = context;
  const policy = { context, deadline, mayRepeat: isSafeToRepeat && streaming !== "both" };
  // A single request message is buffered, so that it can be sent to another replica if the first is
  // down.
  const body =
    streaming === "both" ? bodyChunks(exchange) : await readWholeBody(exchange, FRAME_HEADER_BYTES);

  if (streaming === "none") {
    headers[timeoutHeaderOf(request)] ??= `${timeoutMs}${isGrpc(request) ? "m" : ""}`;
    const outgoing = { headers, context, deadline: deadline ?? Date.now() + timeoutMs };
    return balancer.call({ ...policy, deadline: outgoing.deadline }, async (replica) =>
      requireRpc(await sendUnary(replica, outgoing, body as Buffer), type),
    );
  }
  return balancer.call(policy, async (replica) => {
    const reply = await openStream(replica, { headers, context, deadline }, body);
    if (!reply.isEmpty && isOkWithType(reply.headers, type)) return reply;
    const page = await reply.body.take(MAX_PAGE_CHUNKS).toArray().finally(reply.close);
    const { isEmpty, trailers } = reply;
    const whole = { headers: reply.headers, isEmpty, trailers, body: Buffer.concat(page) };
    return requireRpc(whole, type);
  });
}

/**
 * Only a reply in the client's protocol passes. A client could take a proxy's page for a success,
 * and a browser would run a back end's HTML on the gateway's origin.
 */
function requireRpc(reply: WholeReply, type: RegExp): WholeReply | DomainError {
  const { headers, body, trailers } = reply;
  // Connect rejects a wrong method or content type with the status alone.
  const isBareRefusal = [405, 415].includes(Number(headers[":status"])) && body.length === 0;
  if (isOkWithType(headers, type) || isBareRefusal || connectErrorOf(reply)) return reply;
  return errorInOtherReply({ ...headers, ...trailers });
}

function sendWhole(exchange: Exchange, reply: WholeReply, { headerRules }: RelayTarget): void {
  const { request, context } = exchange;
  const response = exchange.response as ServerResponse;
  if (!canReply(exchange)) return;
  exchange.error ??= errorInWhole(reply);
  const status = Number(reply.headers[":status"]);
  const headers = {
    ...exchange.replyHeaders,
    ...trailersOf(context, isGrpc(request) ? "" : "trailer-"),
    ...protocolHeaders(reply.headers),
  };
  // gRPC's "trailers only" reply has to end the stream with its headers.
  if (reply.isEmpty && isHttp2(request)) {
    request.stream.respond({ ...headers, ":status": status }, { endStream: true });
    return;
  }
  const isWeb = isOkWithType(reply.headers, WEB_TYPE);
  const body = isWeb ? withReturnedWebTrailers(reply.body, context, headerRules) : reply.body;
  if (isWeb) delete headers["content-length"];
  response.writeHead(status, headers);
  addTrailers(exchange, reply.trailers, headerRules);
  response.end(body);
}

/** Copies whole frames only, so that the stream can be ended properly at any time. */
async function sendFrames(
  exchange: Exchange,
  reply: StreamingReply,
  { isFeed, headerRules }: RelayTarget,
): Promise<void> {
  const { context } = exchange;
  const response = exchange.response as ServerResponse;
  if (!canReply(exchange)) return;
  // The last frame may be rewritten, which changes the length.
  const { "content-length": _length, ...passed } = protocolHeaders(reply.headers);
  response.writeHead(200, { ...exchange.replyHeaders, ...passed });
  let last: EnvelopedMessage = { flags: 0, data: new Uint8Array() };
  try {
    for await (last of framesOf(reply)) {
      const data = isEndFrame(last) ? withReturnedTrailers(last, context, headerRules) : last.data;
      if (!response.write(encodeEnvelope(last.flags, data)))
        await once(response, "drain", { signal: context.signal });
    }
    if (!isEndFrame(last) && reply.trailers?.["grpc-status"] === undefined)
      throw reply.whyBrokenOff();
    exchange.error ??= errorInEnd(last, reply.trailers);
    addTrailers(exchange, reply.trailers, headerRules);
    response.end();
  } catch (error) {
    const cause = context.cancellation ?? toDomainError(error);
    endRpcStream(exchange, isFeed && cause.reason === "SHUTTING_DOWN" ? undefined : cause);
  }
}

function addTrailers(
  { context, response }: Exchange,
  trailers: IncomingHttpHeaders | undefined,
  headerRules: HeaderRules | undefined,
): void {
  if (trailers === undefined) return;
  headerRules?.takeTrailers(context, trailers);
  response.addTrailers({ ...trailersOf(context), ...protocolHeaders(trailers) });
}

function protocolHeaders(headers: IncomingHttpHeaders): OutgoingHttpHeaders {
  return Object.fromEntries(
    Object.entries(headers).filter(([name]) => PROTOCOL_HEADER.test(name) && !isMetadataName(name)),
  );
}
