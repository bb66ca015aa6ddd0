import { once } from "node:events";
import type { ServerResponse } from "node:http";
import {
  type ClientHttp2Stream,
  constants,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
} from "node:http2";
import { encodeEnvelope, transformSplitEnvelope } from "@connectrpc/connect/protocol";
import { endStreamFlag } from "@connectrpc/connect/protocol-connect";
import { trailerFlag } from "@connectrpc/connect/protocol-grpc-web";
import { MAX_BODY_BYTES } from "../../kit/http/body.js";
import { canReply, type Exchange, isHttp2 } from "../../kit/http/exchange.js";
import type { Connection } from "../../kit/remote/connection.js";
import { NoAnswer } from "../../kit/remote/no-answer.js";
import { endRpcStream } from "../../kit/rpc/wire.js";

// Only the protocols' own headers pass, so a credential or a forged principal never does.
const PROTOCOL_HEADER =
  /^(content-|accept-encoding$|allow$|connect-|grpc-|trailer-|traceparent$|tracestate$)/;

/** Copies one call to a back end, and its reply back. Rejects if the back end fails before the reply begins. */
export async function relay(
  exchange: Exchange,
  connection: Connection,
  own: OutgoingHttpHeaders,
): Promise<void> {
  const { request, context } = exchange;
  const response = exchange.response as ServerResponse;
  const sent = {
    ...protocolHeaders(request.headers),
    ...own,
    ":method": request.method,
    te: "trailers",
    "x-request-id": context.requestId,
  };
  const upstream = connection.request(sent, context.signal);
  let trailers: OutgoingHttpHeaders | undefined;
  upstream.once("trailers", (received) => {
    trailers = protocolHeaders(received);
  });
  upstream.once("close", () => request.unpipe(upstream).resume());

  // A request that broke off ends too, and the back end must not take its body for a whole one.
  request.pipe(upstream, { end: false });
  request.once("end", () => {
    if (!request.aborted && !upstream.destroyed) upstream.end();
  });

  const [received, flags] = await responseOf(upstream);
  const status = Number(received[":status"]);
  const headers = { ...exchange.replyHeaders, ...protocolHeaders(received) };
  const isEmpty = (flags & constants.NGHTTP2_FLAG_END_STREAM) !== 0;

  if (exchange.streaming === "none" || isEmpty || status !== 200) {
    const body = Buffer.concat(await upstream.toArray());
    if (upstream.rstCode) throw new Error("the reply broke off");
    if (!canReply(exchange)) return;
    // gRPC's "trailers only" reply has to end the stream with its headers.
    if (isEmpty && isHttp2(request))
      return request.stream.respond({ ...headers, ":status": status }, { endStream: true });
    response.writeHead(status, headers).addTrailers(trailers ?? {});
    response.end(body);
  } else if (canReply(exchange)) {
    response.writeHead(status, headers);
    const sawEnd = await copyFrames(upstream, exchange);
    response.addTrailers(trailers ?? {});
    if (sawEnd || trailers !== undefined) response.end();
    else endRpcStream(exchange, context.cancellation === undefined ? new NoAnswer() : undefined);
  }
}

/** Copies whole frames only, so that the stream can be ended properly at any time. Says whether a last frame passed. */
async function copyFrames(upstream: ClientHttp2Stream, exchange: Exchange): Promise<boolean> {
  const response = exchange.response as ServerResponse;
  let sawEnd = false;
  try {
    for await (const { flags, data } of transformSplitEnvelope(MAX_BODY_BYTES)(upstream)) {
      sawEnd = (flags & (endStreamFlag | trailerFlag)) !== 0;
      if (!response.write(encodeEnvelope(flags, data))) {
        await once(response, "drain", { signal: exchange.context.signal });
      }
    }
  } catch {
    // The stream broke or was cancelled. Either way its end is missing, which the caller handles.
  }
  return sawEnd;
}

function responseOf(upstream: ClientHttp2Stream): Promise<[IncomingHttpHeaders, flags: number]> {
  return new Promise((resolve, reject) => {
    upstream.once("response", (headers, flags) => resolve([headers, flags]));
    upstream.on("error", reject);
    upstream.once("close", () => reject(new Error("the connection closed before the reply")));
  });
}

function protocolHeaders(headers: IncomingHttpHeaders): OutgoingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => PROTOCOL_HEADER.test(name)));
}
