import {
  type ClientHttp2Stream,
  constants,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
} from "node:http2";
import type { RequestContext } from "../core/context.js";
import { DomainError, deadlineExceeded } from "../core/errors.js";
import { NoAnswer, Refused, Reset } from "./no-answer.js";
import type { Replica } from "./replica.js";

/** The limit on one message from a back end. */
export const MAX_REPLY_BYTES: number = 32 * 1024 * 1024;

// This gives the back end time to report the deadline itself. If our own timer fires, the back end
// is not answering.
const DEADLINE_GRACE_MS = 500;

export interface OutgoingCall {
  readonly headers: OutgoingHttpHeaders;
  readonly context: RequestContext;
  /** In epoch milliseconds. */
  readonly deadline: number | undefined;
}

export interface WholeReply {
  readonly headers: IncomingHttpHeaders;
  /** Whether the reply ended with its headers. */
  readonly isEmpty: boolean;
  readonly body: Buffer;
  readonly trailers: IncomingHttpHeaders | undefined;
}

/**
 * Sends one request and reads its whole reply. It uses no AbortSignal, because creating one for
 * each call is slow.
 */
export function sendUnary(
  replica: Replica,
  call: OutgoingCall & { readonly deadline: number },
  requestBody: Uint8Array,
): Promise<WholeReply> {
  return new Promise((resolve, reject) => {
    const stream = replica.request(call.headers);
    const abandon = (reason: Error): void => {
      reject(reason);
      stream.close(constants.NGHTTP2_CANCEL);
    };
    const expire = (): void => {
      const cause = new Error("the back end did not answer in time");
      // A pending stream never got a connection, so the back end is down and not merely slow.
      abandon(new NoAnswer(cause, { isTimeout: !stream.pending }));
    };
    const timer = setTimeout(expire, call.deadline - Date.now() + DEADLINE_GRACE_MS);

    const chunks: Buffer[] = [];
    let size = 0;
    let headers: IncomingHttpHeaders | undefined;
    let trailers: IncomingHttpHeaders | undefined;
    let isEmpty = false;
    let failure: Error | undefined;
    stream.on("response", (received, flags) => {
      headers = received;
      isEmpty = (flags & constants.NGHTTP2_FLAG_END_STREAM) !== 0;
    });
    stream.on("data", (chunk: Buffer) => {
      size += chunk.length;
      if (size <= MAX_REPLY_BYTES) chunks.push(chunk);
      else abandon(replyTooLarge());
    });
    stream.on("trailers", (received) => {
      trailers = received;
    });
    stream.on("error", (error) => {
      failure = error;
    });
    stream.on("close", () => {
      clearTimeout(timer);
      call.context.offCancel(abandon);
      // A message that was cut between two fields would still decode, so the length is checked.
      const length = headers?.["content-length"];
      const hasAllBytes = length === undefined ? stream.rstCode === 0 : Number(length) === size;
      if (headers === undefined || !(isEmpty || trailers !== undefined || hasAllBytes))
        return reject(whyBrokenOff(stream, call, failure));
      const body = chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks);
      resolve({ headers, isEmpty, body, trailers });
    });
    stream.end(requestBody);
    call.context.onCancel(abandon);
  });
}

/** The error for a stream that closed before the end of its reply. */
export function whyBrokenOff(
  stream: ClientHttp2Stream,
  { deadline = Number.POSITIVE_INFINITY }: OutgoingCall,
  failure: Error = new Error("the connection closed before the reply"),
): DomainError {
  const cause = inPlainWords(failure);
  // A pending stream never got a connection, so the request was not sent and is safe to retry.
  if (stream.pending) return new NoAnswer(cause, { wasUnread: true });
  if (stream.rstCode === constants.NGHTTP2_REFUSED_STREAM) return new Refused(cause);
  // Some gRPC servers report a deadline only by resetting the stream. The 2 ms allow for rounding.
  if (Date.now() + 2 >= deadline) return deadlineExceeded();
  return cause.code === "ERR_HTTP2_STREAM_ERROR" ? new Reset(cause) : new NoAnswer(cause);
}

/**
 * Replaces Node's errors for a URL with the wrong scheme or port, which are "Protocol error" or a
 * line of OpenSSL's source locations.
 */
function inPlainWords(failure: Error): NodeJS.ErrnoException {
  const { code, message, reason } = (failure.cause ?? failure) as Error & Record<string, unknown>;
  if (code === "ERR_HTTP2_ERROR" && message === "Protocol error")
    return new Error("it does not answer in HTTP/2, or not in cleartext");
  return `${code}`.startsWith("ERR_SSL_") && reason ? new Error(`TLS: ${reason}`) : failure;
}

export function replyTooLarge(): DomainError {
  return new DomainError("resource_exhausted", "REPLY_TOO_LARGE", "the reply is over 32 MiB", {
    httpStatus: 502,
  });
}
