import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http2";
import { unzipSync } from "node:zlib";
import { Code, ConnectError } from "@connectrpc/connect";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import { errorFromJsonBytes } from "@connectrpc/connect/protocol-connect";
import { findTrailerError } from "@connectrpc/connect/protocol-grpc";
import { fromConnectError, isFromKit } from "../core/error-mapping.js";
import { DomainError } from "../core/errors.js";
import { FRAME_HEADER_BYTES } from "../rpc/wire.js";
import type { RpcSystem } from "../telemetry/rpc-spans.js";
import { NoAnswer } from "./no-answer.js";
import { MAX_REPLY_BYTES, replyTooLarge, type WholeReply } from "./send-unary.js";

const MAX_TIMEOUT_DIGITS = 99_999_999;
// A service's refusal of this process, which the client whose request it is can do nothing about.
const SET_UP_FAULTS = ["TLS_REQUIRED", "CLIENT_CERTIFICATE_REQUIRED"];

/** How a unary call looks on the wire. */
export interface Protocol {
  readonly system: RpcSystem;
  headersOf(path: string, timeoutMs: number | undefined): OutgoingHttpHeaders;
  bodyOf(message: Uint8Array): Uint8Array;
  /** The message, or the error that the back end answered with. Throws NoAnswer if it is neither. */
  read(reply: WholeReply): Uint8Array | DomainError;
}

/** What every back end speaks. */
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
    if (trailers["grpc-status"] === undefined) throw notAnRpcReply(headers);
    const error = grpcErrorOf(trailers);
    if (error !== undefined) return error;
    const length = body.length - FRAME_HEADER_BYTES;
    if (length < 0 || body.readUInt32BE(1) !== length) return notOneMessage();
    return grpcMessageOf(body[0] as number, body.subarray(FRAME_HEADER_BYTES));
  },
};

/** For back ends that are known to be twotier's. It has no trailers, which makes a call cheaper. */
export const connect: Protocol = {
  system: "connectrpc",
  headersOf: (path, timeoutMs) => ({
    ":method": "POST",
    ":path": path,
    "content-type": "application/proto",
    "connect-timeout-ms": timeoutMs,
  }),
  bodyOf: (message) => message,
  read({ headers, body }) {
    if (Number(headers[":status"]) === 200) return body;
    const fallback = new ConnectError("");
    let error = fallback;
    try {
      error = errorFromJsonBytes(body, undefined, fallback);
    } catch {
      // It is not Connect's JSON, so it is a proxy's page.
    }
    if (error === fallback || !body.includes('"code"')) throw notAnRpcReply(headers);
    return answerOf(error);
  },
};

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
    // gRPC's rule for a message that does not decode is to show it as it came.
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

export function notAnRpcReply(headers: IncomingHttpHeaders): NoAnswer {
  return new NoAnswer(new Error(`HTTP ${headers[":status"]} without an RPC status`));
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
