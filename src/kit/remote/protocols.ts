import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http2";
import { unzipSync } from "node:zlib";
import { Code, ConnectError } from "@connectrpc/connect";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import { errorFromJson } from "@connectrpc/connect/protocol-connect";
import { findTrailerError } from "@connectrpc/connect/protocol-grpc";
import { fromConnectError, isFromKit } from "../core/error-mapping.js";
import { DomainError, type ErrorCode, errorCodes } from "../core/errors.js";
import { FRAME_HEADER_BYTES } from "../rpc/wire.js";
import type { RpcSystem } from "../telemetry/rpc-spans.js";
import { NoAnswer } from "./no-answer.js";
import { MAX_REPLY_BYTES, replyTooLarge, type WholeReply } from "./send-unary.js";

const MAX_TIMEOUT_DIGITS = 99_999_999;
// These errors mean that TLS between this process and the service is misconfigured. The original
// client cannot fix that, so it gets a 503.
const SET_UP_FAULTS = ["TLS_REQUIRED", "CLIENT_CERTIFICATE_REQUIRED"];
const GRPC_TYPE = /^application\/grpc(\+proto)?\s*(;|$)/i;
const CONNECT_TYPE = /^application\/proto\s*(;|$)/i;
// From gRPC's "HTTP to gRPC Status Code Mapping". It gives `unknown` for any other status.
const CODE_OF_STATUS: Readonly<Record<number, ErrorCode>> = {
  400: "internal",
  401: "unauthenticated",
  403: "permission_denied",
  404: "unimplemented",
  429: "unavailable",
};

/** How a unary call looks on the wire. */
export interface Protocol {
  readonly system: RpcSystem;
  headersOf(path: string, timeoutMs: number | undefined): OutgoingHttpHeaders;
  bodyOf(message: Uint8Array): Uint8Array;
  /** The message, or the error that the back end answered with. Throws NoAnswer if it is neither. */
  read(reply: WholeReply): Uint8Array | DomainError;
}

/** gRPC, which every back end supports. */
export const grpc: Protocol = {
  system: "grpc",
  headersOf: (path, timeoutMs) => ({
    ":method": "POST",
    ":path": path,
    "content-type": "application/grpc",
    te: "trailers",
    "grpc-timeout": timeoutMs === undefined ? undefined : grpcTimeoutOf(timeoutMs),
  }),
  bodyOf: (message) => encodeEnvelope(0, message),
  read({ headers, body, trailers = headers }) {
    if (!isGrpcReply(headers) || trailers["grpc-status"] === undefined)
      return errorInOtherReply({ ...headers, ...trailers });
    const error = grpcErrorOf(trailers);
    if (error !== undefined) return error;
    const length = body.length - FRAME_HEADER_BYTES;
    if (length < 0 || body.readUInt32BE(1) !== length) return notOneMessage();
    return grpcMessageOf(body[0] as number, body.subarray(FRAME_HEADER_BYTES));
  },
};

/**
 * Connect, for back ends that are known to be twotier's own. It has no trailers, which makes a call
 * cheaper.
 */
export const connect: Protocol = {
  system: "connectrpc",
  headersOf: (path, timeoutMs) => ({
    ":method": "POST",
    ":path": path,
    "content-type": "application/proto",
    "connect-timeout-ms": timeoutMs,
  }),
  bodyOf: (message) => message,
  read(reply) {
    const { headers, body } = reply;
    if (isOkWithType(headers, CONNECT_TYPE)) return body;
    const error = connectErrorOf(reply);
    return error === undefined ? errorInOtherReply(headers) : answerOf(error);
  },
};

export function isGrpcReply(headers: IncomingHttpHeaders): boolean {
  return isOkWithType(headers, GRPC_TYPE);
}

export function isOkWithType(headers: IncomingHttpHeaders, type: RegExp): boolean {
  return Number(headers[":status"]) === 200 && type.test(headers["content-type"] ?? "");
}

/** The error in a reply, if that is in Connect's JSON. A proxy's JSON lacks a valid code. */
export function connectErrorOf({ headers, body }: WholeReply): ConnectError | undefined {
  const isJson = /^application\/json\s*(;|$)/i.test(headers["content-type"] ?? "");
  if (!isJson || Number(headers[":status"]) === 200) return undefined;
  try {
    const json = JSON.parse(body.toString());
    if (errorCodes.includes(json.code)) return errorFromJson(json, undefined, new ConnectError(""));
  } catch {
    // It is a proxy's page.
  }
  return undefined;
}

/**
 * The error for a reply that is not in the call's protocol, as a proxy sends. A 4xx is an answer
 * about this one call. Any other status says that the back end was not reached, and throws NoAnswer.
 */
export function errorInOtherReply(headers: IncomingHttpHeaders): DomainError {
  const stated = "grpc-status" in headers ? grpcErrorOf(headers) : undefined;
  if (stated !== undefined) return stated;
  const status = Number(headers[":status"]);
  const type = headers["content-type"]?.slice(0, 100) ?? "no content type";
  const cause = new Error(`HTTP ${status} without an RPC status (${type})`);
  if (status < 400 || status > 499) throw new NoAnswer(cause);
  const message = `the service, or a proxy in front of it, answered with HTTP ${status}`;
  return new DomainError(CODE_OF_STATUS[status] ?? "unknown", "BACKEND_REJECTED", message, {
    retryAfterSeconds: status === 429 ? 1 : undefined,
    cause,
  });
}

/** The error in a block of headers that has a `grpc-status`, or undefined for success. */
export function grpcErrorOf(block: IncomingHttpHeaders): DomainError | undefined {
  const status = `${block["grpc-status"]}`;
  if (status === "0") return undefined;
  const code = Code[Number(status)] === undefined ? Code.Unknown : Number(status);
  let error = new ConnectError(`${block["grpc-message"] ?? ""}`, code);
  try {
    const fields = Object.entries(block).filter(([name]) => name.startsWith("grpc-"));
    const found = findTrailerError(new Headers(fields as [string, string][]));
    // A copy without the metadata, which would end up in the reply of whoever passes the error on.
    error = new ConnectError(found?.rawMessage ?? "", code);
    error.details = found?.details ?? [];
  } catch {
    // If the message does not decode, gRPC's rule is to show it unchanged.
  }
  return answerOf(error);
}

/** We ask for no compression, but a server can be set to use gzip or deflate regardless. */
export function grpcMessageOf(flags: number, data: Uint8Array): Uint8Array {
  if (flags === 0) return data;
  try {
    return unzipSync(data, { maxOutputLength: MAX_REPLY_BYTES });
  } catch (error) {
    const isTooLarge = (error as NodeJS.ErrnoException).code === "ERR_BUFFER_TOO_LARGE";
    throw isTooLarge ? replyTooLarge() : error;
  }
}

export function notOneMessage(): DomainError {
  const cause = new Error("the back end's reply is not one message");
  return new DomainError("internal", "INTERNAL", "internal server error", { cause });
}

function answerOf(error: ConnectError): DomainError {
  const answer = fromConnectError(error);
  if (SET_UP_FAULTS.includes(answer.reason) && isFromKit(error))
    throw new NoAnswer(answer, { wasUnread: true });
  return answer;
}

function grpcTimeoutOf(timeoutMs: number): string {
  if (timeoutMs <= MAX_TIMEOUT_DIGITS) return `${timeoutMs}m`;
  return `${Math.min(Math.floor(timeoutMs / 1000), MAX_TIMEOUT_DIGITS)}S`;
}
