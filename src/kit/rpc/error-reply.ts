import type { ServerResponse } from "node:http";
import { create, toBinary } from "@bufbuild/protobuf";
import { ConnectError } from "@connectrpc/connect";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import * as connect from "@connectrpc/connect/protocol-connect";
import * as grpc from "@connectrpc/connect/protocol-grpc";
import * as grpcWeb from "@connectrpc/connect/protocol-grpc-web";
import { toConnectError, toDomainError } from "../core/error-mapping.js";
import type { DomainError } from "../core/errors.js";
import { isMetadataName } from "../core/metadata.js";
import { canReply, type Exchange, isHttp2, sendReply } from "../http/exchange.js";
import { toGrpcError } from "./error-size.js";
import { nodeHeaders, trailersOf } from "./trailers.js";
import { isWebText, toWebText } from "./web-text.js";
import { isGrpc, UNKNOWN_METHOD } from "./wire.js";

const HEADER_TEXT = /^[\t -~\x80-\xff]*$/;
const EXPOSED = "access-control-expose-headers";

/** Records the request's error, and returns it in a form that every protocol can send. */
export function failWith(exchange: Exchange, cause: DomainError): ConnectError {
  let error: ConnectError;
  try {
    error = sendable(isGrpc(exchange.request) ? toGrpcError(cause) : toConnectError(cause));
  } catch (bug) {
    // One of the error's details could not be encoded, which is a bug in the handler.
    return failWith(exchange, toDomainError(bug));
  }
  exchange.error ??= cause;
  const { replyHeaders } = exchange;
  if (EXPOSED in replyHeaders)
    replyHeaders[EXPOSED] = [replyHeaders[EXPOSED], ...error.metadata.keys()].join(", ");
  return error;
}

function sendable({ rawMessage, code, metadata, details }: ConnectError): ConnectError {
  // An error from another server has all of that reply's headers as its metadata. Protocol headers
  // among them would corrupt our reply.
  const own = [...metadata].filter(
    ([name, value]) => isMetadataName(name) && HEADER_TEXT.test(value),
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
  const { request, context } = exchange;
  if (exchange.response.headersSent) return;
  const type = request.headers["content-type"] ?? "";
  if (isGrpc(request) && context.replyTrailers !== undefined && canReply(exchange)) {
    // Headers and status are sent separately here. Otherwise the client would read the handler's
    // headers as trailers.
    const response = exchange.response as ServerResponse;
    response.writeHead(200, { ...exchange.replyHeaders, "content-type": type });
    endRpcStream(exchange, cause);
    return;
  }
  const error = failWith(exchange, cause);
  const isUnknown = cause.reason === UNKNOWN_METHOD && cause.httpStatus === 404;

  if (isGrpc(request)) {
    // gRPC's "trailers only" reply, which gRPC-Web shares: one header block that ends the stream.
    const status = nodeHeaders(grpc.setTrailerStatus(new Headers(), error));
    const headers = { ...exchange.replyHeaders, ...status, "content-type": type };
    if (!isHttp2(request)) sendReply(exchange, 200, headers, "");
    else if (!request.stream.closed) request.stream.respond(headers, { endStream: true });
  } else if (connect.contentTypeStreamRegExp.test(type) && !isUnknown) {
    sendReply(exchange, 200, { "content-type": type }, connectEndFrame(exchange, error));
  } else {
    sendReply(
      exchange,
      isUnknown ? 404 : connect.codeToHttpStatus(error.code),
      {
        ...nodeHeaders(error.metadata),
        ...trailersOf(context, "trailer-"),
        "content-type": "application/json",
      },
      connect.errorToJsonBytes(error, undefined),
    );
  }
}

/** Ends a stream whose reply has begun, with an error or as a success. */
export function endRpcStream(exchange: Exchange, cause: DomainError | undefined): void {
  const { request, response, context } = exchange;
  const error = cause && failWith(exchange, cause);
  const status = grpc.setTrailerStatus(new Headers(context.replyTrailers), error);
  if (!isGrpc(request)) response.end(connectEndFrame(exchange, error));
  else if (grpcWeb.contentTypeRegExp.test(request.headers["content-type"] ?? "")) {
    const frame = encodeEnvelope(grpcWeb.trailerFlag, grpcWeb.trailerSerialize(status));
    response.end(isWebText(request) ? toWebText(frame) : frame);
  } else {
    response.addTrailers(nodeHeaders(status));
    response.end();
  }
}

function connectEndFrame({ context }: Exchange, error: ConnectError | undefined): Uint8Array {
  const end = JSON.stringify(
    connect.endStreamToJson(new Headers(context.replyTrailers), error, undefined),
  );
  return encodeEnvelope(connect.endStreamFlag, Buffer.from(end));
}
