import { once } from "node:events";
import type { ServerResponse } from "node:http";
import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http2";
import { type EnvelopedMessage, encodeEnvelope } from "@connectrpc/connect/protocol";
import * as connect from "@connectrpc/connect/protocol-connect";
import * as grpc from "@connectrpc/connect/protocol-grpc";
import { trailerFlag } from "@connectrpc/connect/protocol-grpc-web";
import { toDomainError } from "../../kit/core/error-mapping.js";
import { canceled, deadlineExceeded } from "../../kit/core/errors.js";
import { MAX_BODY_BYTES, readBody } from "../../kit/http/body.js";
import { canReply, type Exchange, headerOf, interrupt, isHttp2 } from "../../kit/http/exchange.js";
import type { Balancer } from "../../kit/remote/balancer.js";
import { framesOf } from "../../kit/remote/grpc-stream.js";
import { openStream, type StreamingReply } from "../../kit/remote/open-stream.js";
import { sendUnary, type WholeReply } from "../../kit/remote/send-unary.js";
import { timeoutHeaderOf } from "../../kit/rpc/deadline.js";
import { endRpcStream } from "../../kit/rpc/error-reply.js";
import { FRAME_HEADER_BYTES, isGrpc } from "../../kit/rpc/wire.js";
import { errorInEnd, errorInWhole } from "./relayed-error.js";

// Only the protocols' own headers pass, so a credential or a forged principal never does.
const PROTOCOL_HEADER =
  /^(content-|accept-encoding$|allow$|connect-|grpc-|trailer-|traceparent$|tracestate$)/;
// The back end keeps the client's deadline. This is for one that does not.
const DEADLINE_GRACE_MS = 250;
// Longer timers overflow and fire at once.
const MAX_TIMEOUT_MS = 2 ** 30;

/** One method of a back end. */
export interface RelayTarget {
  readonly balancer: Balancer;
  readonly isSafeToRepeat: boolean;
  /** Whether a shutdown may end its stream as a success, since its client then resumes. */
  readonly isFeed: boolean;
  /** For a unary call whose client sets no deadline. */
  readonly timeoutMs: number;
}

/** Copies one call to a replica undecoded, and its reply back. Rejects if no reply has begun. */
export async function relay(
  exchange: Exchange,
  target: RelayTarget,
  own: OutgoingHttpHeaders,
): Promise<void> {
  const { request, context, streaming } = exchange;
  const headers: OutgoingHttpHeaders = {
    ...protocolHeaders(request.headers),
    ...own,
    ":method": request.method,
    te: "trailers",
    "x-request-id": context.requestId,
  };
  const deadline = keepDeadline(exchange);
  const policy = { context, deadline, mayRepeat: target.isSafeToRepeat && streaming !== "both" };
  // One message is held whole, so that it can go to another replica if the first is away.
  const limit = MAX_BODY_BYTES + FRAME_HEADER_BYTES;
  const body = streaming === "both" ? chunksOf(exchange) : await readBody(request, limit);

  if (streaming === "none") {
    headers[timeoutHeaderOf(request)] ??= `${target.timeoutMs}${isGrpc(request) ? "m" : ""}`;
    const call = { headers, context, deadline: deadline ?? Date.now() + target.timeoutMs };
    const send = target.balancer.call(policy, (replica) =>
      sendUnary(replica, call, body as Buffer),
    );
    return sendWhole(exchange, await send);
  }
  const call = { headers, context, deadline };
  const reply = await target.balancer.call(policy, (replica) => openStream(replica, call, body));
  try {
    if (!reply.isEmpty && Number(reply.headers[":status"]) === 200)
      return await sendFrames(exchange, reply, target);
    const page = Buffer.concat(await reply.body.take(100).toArray());
    sendWhole(exchange, { ...reply, body: page });
  } finally {
    reply.close();
  }
}

/** The client's deadline, if it has a well-formed one. */
function keepDeadline(exchange: Exchange): number | undefined {
  const { request, response } = exchange;
  const header = headerOf(request, timeoutHeaderOf(request));
  if (header === undefined) return undefined;
  const protocol = isGrpc(request) ? grpc : connect;
  const { timeoutMs, error } = protocol.parseTimeout(header, MAX_TIMEOUT_MS);
  if (timeoutMs === undefined || error !== undefined) return undefined;
  if (timeoutMs < 1) throw deadlineExceeded();
  const expire = (): void => interrupt(exchange, deadlineExceeded());
  const timer = setTimeout(expire, timeoutMs + DEADLINE_GRACE_MS);
  response.once("close", () => clearTimeout(timer));
  return Date.now() + timeoutMs;
}

function sendWhole(exchange: Exchange, reply: WholeReply): void {
  const { request } = exchange;
  const response = exchange.response as ServerResponse;
  if (!canReply(exchange)) return;
  exchange.error ??= errorInWhole(reply);
  const status = Number(reply.headers[":status"]);
  const headers = { ...exchange.replyHeaders, ...protocolHeaders(reply.headers) };
  // gRPC's "trailers only" reply has to end the stream with its headers.
  if (reply.isEmpty && isHttp2(request)) {
    request.stream.respond({ ...headers, ":status": status }, { endStream: true });
    return;
  }
  response.writeHead(status, headers).addTrailers(protocolHeaders(reply.trailers ?? {}));
  response.end(reply.body);
}

/** Copies whole frames only, so that the stream can be ended properly at any time. */
async function sendFrames(
  exchange: Exchange,
  reply: StreamingReply,
  { isFeed }: RelayTarget,
): Promise<void> {
  const { context } = exchange;
  const response = exchange.response as ServerResponse;
  if (!canReply(exchange)) return;
  response.writeHead(200, { ...exchange.replyHeaders, ...protocolHeaders(reply.headers) });
  let last: EnvelopedMessage = { flags: 0, data: new Uint8Array() };
  try {
    for await (last of framesOf(reply)) {
      if (!response.write(encodeEnvelope(last.flags, last.data)))
        await once(response, "drain", { signal: context.signal });
    }
    const isLast = (last.flags & (connect.endStreamFlag | trailerFlag)) !== 0;
    if (!isLast && reply.trailers === undefined) throw reply.whyBrokenOff();
    exchange.error ??= errorInEnd(last, reply.trailers);
    response.addTrailers(protocolHeaders(reply.trailers ?? {}));
    response.end();
  } catch (error) {
    const cause = context.cancellation ?? toDomainError(error);
    endRpcStream(exchange, isFeed && cause.reason === "SHUTTING_DOWN" ? undefined : cause);
  }
}

/** A request that broke off ends too, and the back end must not take its body for a whole one. */
async function* chunksOf({ request }: Exchange): AsyncIterable<Uint8Array> {
  try {
    yield* request.iterator({ destroyOnReturn: false });
    if (request.aborted) throw canceled();
  } finally {
    request.resume();
  }
}

function protocolHeaders(headers: IncomingHttpHeaders): OutgoingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => PROTOCOL_HEADER.test(name)));
}
