import type { OutgoingHttpHeaders } from "node:http";
import { create, toBinary } from "@bufbuild/protobuf";
import { ConnectError } from "@connectrpc/connect";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import * as connect from "@connectrpc/connect/protocol-connect";
import * as grpc from "@connectrpc/connect/protocol-grpc";
import * as grpcWeb from "@connectrpc/connect/protocol-grpc-web";
import { toConnectError, toDomainError } from "../core/error-mapping.js";
import type { DomainError } from "../core/errors.js";
import { type Exchange, isHttp2, sendReply } from "../http/exchange.js";
import { toGrpcError } from "./error-size.js";
import { isWebText, toWebText } from "./web-text.js";
import { isGrpc, UNKNOWN_METHOD } from "./wire.js";

// An error that came from another server has that reply's headers as its metadata. These describe
// a reply and not its error, so they would spoil ours.
const TRANSPORT_HEADER =
  /^((content|grpc|connect|trailer|access-control|proxy)-|(accept-encoding|connection|date|host|http2-settings|keep-alive|server|te|trailer|transfer-encoding|upgrade|vary|x-request-id)$)/;
const HEADER_TEXT = /^[\t -~\x80-\xff]*$/;
const EXPOSED = "access-control-expose-headers";

/** Notes the exchange's failure, and gives it in a form that every protocol can send. */
export function failWith(exchange: Exchange, cause: DomainError): ConnectError {
  let error: ConnectError;
  try {
    error = sendable(isGrpc(exchange.request) ? toGrpcError(cause) : toConnectError(cause));
  } catch (bug) {
    // A handler's detail does not fit its own schema.
    return failWith(exchange, toDomainError(bug));
  }
  exchange.error ??= cause;
  const { replyHeaders } = exchange;
  if (EXPOSED in replyHeaders)
    replyHeaders[EXPOSED] = [replyHeaders[EXPOSED], ...error.metadata.keys()].join(", ");
  return error;
}

function sendable({ rawMessage, code, metadata, details }: ConnectError): ConnectError {
  const own = [...metadata].filter(
    ([name, value]) => !TRANSPORT_HEADER.test(name) && HEADER_TEXT.test(value),
  );
  for (const detail of details)
    if ("desc" in detail) toBinary(detail.desc, create(detail.desc, detail.value));
  // The round trip replaces lone surrogates, which cannot be percent-encoded.
  const error = new ConnectError(Buffer.from(rawMessage).toString(), code, own);
  error.details = details;
  return error;
}

/** Answers with an error in the request's own protocol, without reading its body. */
export function sendRpcError(exchange: Exchange, cause: DomainError): void {
  const { request } = exchange;
  if (exchange.response.headersSent) return;
  const error = failWith(exchange, cause);
  const type = request.headers["content-type"] ?? "";
  const isUnknown = cause.reason === UNKNOWN_METHOD && cause.httpStatus === 404;

  if (isGrpc(request)) {
    // gRPC's "trailers only" reply, which gRPC-Web shares: one header block that ends the stream.
    const status = nodeHeaders(grpc.setTrailerStatus(new Headers(), error));
    const headers = { ...exchange.replyHeaders, ...status, "content-type": type };
    if (!isHttp2(request)) sendReply(exchange, 200, headers, "");
    else if (!request.stream.closed) request.stream.respond(headers, { endStream: true });
  } else if (connect.contentTypeStreamRegExp.test(type) && !isUnknown) {
    sendReply(exchange, 200, { "content-type": type }, connectEndFrame(error));
  } else {
    sendReply(
      exchange,
      isUnknown ? 404 : connect.codeToHttpStatus(error.code),
      { ...nodeHeaders(error.metadata), "content-type": "application/json" },
      connect.errorToJsonBytes(error, undefined),
    );
  }
}

/** Ends a stream whose reply has begun, with an error or as a success. */
export function endRpcStream(exchange: Exchange, cause: DomainError | undefined): void {
  const { request, response } = exchange;
  const error = cause && failWith(exchange, cause);
  const status = grpc.setTrailerStatus(new Headers(), error);
  if (!isGrpc(request)) response.end(connectEndFrame(error));
  else if (grpcWeb.contentTypeRegExp.test(request.headers["content-type"] ?? "")) {
    const frame = encodeEnvelope(grpcWeb.trailerFlag, grpcWeb.trailerSerialize(status));
    response.end(isWebText(request) ? toWebText(frame) : frame);
  } else {
    response.addTrailers(nodeHeaders(status));
    response.end();
  }
}

function connectEndFrame(error: ConnectError | undefined): Uint8Array {
  const end = JSON.stringify(connect.endStreamToJson(new Headers(), error, undefined));
  return encodeEnvelope(connect.endStreamFlag, Buffer.from(end));
}

function nodeHeaders(headers: Headers): OutgoingHttpHeaders {
  const result: OutgoingHttpHeaders = Object.fromEntries(headers);
  if (headers.has("set-cookie")) result["set-cookie"] = headers.getSetCookie();
  return result;
}
