import type { OutgoingHttpHeaders } from "node:http";
import { TextDecoder } from "node:util";
import type { ConnectError } from "@connectrpc/connect";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import * as connect from "@connectrpc/connect/protocol-connect";
import * as grpc from "@connectrpc/connect/protocol-grpc";
import * as grpcWeb from "@connectrpc/connect/protocol-grpc-web";
import { toConnectError } from "../core/error-mapping.js";
import { type DomainError, deadlineExceeded } from "../core/errors.js";
import {
  type Exchange,
  type HttpRequest,
  headerOf,
  interrupt,
  isHttp2,
  sendReply,
} from "../http/exchange.js";

/** Carries the gateway's authenticated principal to a service. */
export const PRINCIPAL_HEADER = "x-twotier-principal";

/** Carries the ids of the requests that the gateway joined in one call. */
export const JOINED_HEADER = "x-twotier-joined";

// Longer timers overflow and fire at once.
const MAX_TIMER_MS = 2 ** 31 - 1;

/** The default decoder would turn invalid bytes into U+FFFD without a word. */
export const jsonOptions = {
  ignoreUnknownFields: true,
  textDecoder: new TextDecoder("utf-8", { fatal: true }),
};

/** The header in which a request's protocol states its timeout. */
export function timeoutHeaderOf(request: HttpRequest): "grpc-timeout" | "connect-timeout-ms" {
  return isGrpc(request) ? "grpc-timeout" : "connect-timeout-ms";
}

/** Ends the request at the client's deadline. False if the header is malformed. */
export function applyDeadline(exchange: Exchange): boolean {
  const { request, response, context } = exchange;
  const header = headerOf(request, timeoutHeaderOf(request));
  if (header === undefined) return true;
  const { timeoutMs } = (isGrpc(request) ? grpc : connect).parseTimeout(
    header,
    Number.POSITIVE_INFINITY,
  );
  if (timeoutMs === undefined) return false;
  if (timeoutMs > MAX_TIMER_MS) return true;
  context.deadline = Date.now() + timeoutMs;
  const timer = setTimeout(() => interrupt(exchange, deadlineExceeded()), timeoutMs);
  response.once("close", () => clearTimeout(timer));
  return true;
}

/** Answers with an error in the request's own protocol, without reading its body. */
export function sendRpcError(exchange: Exchange, cause: DomainError): void {
  const { request } = exchange;
  if (exchange.response.headersSent) return;
  exchange.error ??= cause;
  const error = toConnectError(cause);
  const type = request.headers["content-type"] ?? "";

  if (isGrpc(request)) {
    // gRPC's "trailers only" reply, which gRPC-Web shares: one header block that ends the stream.
    const status: OutgoingHttpHeaders = Object.fromEntries(
      grpc.setTrailerStatus(new Headers(), error),
    );
    const headers = { ...exchange.replyHeaders, ...status, "content-type": type };
    if (!isHttp2(request)) sendReply(exchange, 200, headers, "");
    else if (!request.stream.closed) request.stream.respond(headers, { endStream: true });
  } else if (connect.contentTypeStreamRegExp.test(type)) {
    sendReply(exchange, 200, { "content-type": type }, connectEndFrame(error));
  } else {
    const body = connect.errorToJsonBytes(error, undefined);
    sendReply(
      exchange,
      connect.codeToHttpStatus(error.code),
      { "content-type": "application/json" },
      body,
    );
  }
}

/** Ends a stream whose reply has begun, with an error or as a success. */
export function endRpcStream(exchange: Exchange, cause: DomainError | undefined): void {
  const { request, response } = exchange;
  exchange.error ??= cause;
  const error = cause && toConnectError(cause);
  const status = grpc.setTrailerStatus(new Headers(), error);
  if (!isGrpc(request)) response.end(connectEndFrame(error));
  else if (grpcWeb.contentTypeRegExp.test(request.headers["content-type"] ?? "")) {
    response.end(encodeEnvelope(grpcWeb.trailerFlag, grpcWeb.trailerSerialize(status)));
  } else {
    response.addTrailers(Object.fromEntries(status));
    response.end();
  }
}

function connectEndFrame(error: ConnectError | undefined): Uint8Array {
  const end = JSON.stringify(connect.endStreamToJson(new Headers(), error, undefined));
  return encodeEnvelope(connect.endStreamFlag, Buffer.from(end));
}

/** gRPC or gRPC-Web. */
export function isGrpc(request: HttpRequest): boolean {
  return /^application\/grpc/i.test(request.headers["content-type"] ?? "");
}
