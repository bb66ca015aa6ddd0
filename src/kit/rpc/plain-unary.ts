import type { Http2ServerRequest } from "node:http2";
import {
  create,
  type DescMethod,
  fromBinary,
  fromJsonString,
  toBinary,
  toJsonString,
} from "@bufbuild/protobuf";
import type { UnaryOperation } from "../core/api.js";
import { readWholeBody } from "../http/body.js";
import { SMALL_BODY_BYTES } from "../http/body-limit.js";
import { canReply, type Exchange, type RequestHead, sendReply } from "../http/exchange.js";
import type { ConnectAdapter } from "./connect-adapter.js";
import type { JsonOptions } from "./json-options.js";
import { trailersOf } from "./trailers.js";
import { FRAME_HEADER_BYTES } from "./wire.js";

export type PlainForm = "connect+proto" | "connect+json" | "grpc";

/**
 * Returns the protocol of an uncompressed unary call, or undefined if Connect's handler must serve
 * it.
 */
export function plainFormOf(request: RequestHead): PlainForm | undefined {
  const { headers } = request;
  if (request.method !== "POST" || "content-encoding" in headers) return undefined;
  switch (headers["content-type"]) {
    case "application/proto":
      return "connect+proto";
    case "application/json":
      return "connect+json";
    case "application/grpc":
    case "application/grpc+proto":
      return request.httpVersionMajor === 2 &&
        (headers["grpc-encoding"] ?? "identity") === "identity"
        ? "grpc"
        : undefined;
    default:
      return undefined;
  }
}

/**
 * Serves plain unary calls directly, because Connect's handler is most of such a call's cost. A
 * body that cannot be decoded is passed to that handler, so both paths return the same error.
 */
export function createPlainUnaryHandler(
  method: DescMethod,
  operation: UnaryOperation,
  jsonOptions: JsonOptions,
  connectAdapter: ConnectAdapter,
): (exchange: Exchange, form: PlainForm) => Promise<void> {
  const { input, output } = method;

  function decode(body: Buffer, form: PlainForm): object | undefined {
    try {
      if (form === "connect+proto") return fromBinary(input, body);
      if (form === "connect+json")
        return fromJsonString(input, jsonOptions.textDecoder.decode(body), jsonOptions);
      const isOneFrame = body[0] === 0 && body.readUInt32BE(1) === body.length - FRAME_HEADER_BYTES;
      return isOneFrame ? fromBinary(input, body.subarray(FRAME_HEADER_BYTES)) : undefined;
    } catch {
      return undefined;
    }
  }

  return async (exchange, form) => {
    const body = await readWholeBody(exchange, form === "grpc" ? FRAME_HEADER_BYTES : 0);
    // The adapter limits the memory that a large message may take once it is decoded.
    const isLarge = body.length > SMALL_BODY_BYTES + FRAME_HEADER_BYTES;
    const request = isLarge ? undefined : decode(body, form);
    if (request === undefined) return connectAdapter(exchange, true, body);

    const { context, replyHeaders } = exchange;
    context.hasTrailers = true;
    const reply = create(output, (await operation(request, context)) as Record<string, unknown>);
    if (form === "grpc") return sendGrpc(exchange, toBinary(output, reply));
    Object.assign(replyHeaders, trailersOf(context, "trailer-"));
    if (form === "connect+proto")
      sendReply(exchange, 200, { "content-type": "application/proto" }, toBinary(output, reply));
    else
      sendReply(
        exchange,
        200,
        { "content-type": "application/json" },
        toJsonString(output, reply, jsonOptions),
      );
  };
}

function sendGrpc(exchange: Exchange, message: Uint8Array): void {
  if (!canReply(exchange)) return;
  const frame = Buffer.allocUnsafe(FRAME_HEADER_BYTES + message.length);
  frame[0] = 0;
  frame.writeUInt32BE(message.length, 1);
  frame.set(message, FRAME_HEADER_BYTES);
  exchange.replyHeaders["content-type"] = "application/grpc+proto";
  const trailers = { ...trailersOf(exchange.context), "grpc-status": "0" };
  const { bare } = exchange;
  const { stream } = bare ?? (exchange.request as Http2ServerRequest);
  // Once Node's `response` exists, its own listener sends the trailers, so ours has to go first.
  stream.prependListener("wantTrailers", () => {
    if (bare?.hasObjects === false) stream.sendTrailers(trailers);
    else exchange.response.addTrailers(trailers);
  });
  stream.respond(exchange.replyHeaders, { waitForTrailers: true });
  stream.end(frame);
}
