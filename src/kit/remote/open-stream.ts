import { once } from "node:events";
import { type ClientHttp2Stream, constants, type IncomingHttpHeaders } from "node:http2";
import { PassThrough, type Readable } from "node:stream";
import { NoAnswer } from "./no-answer.js";
import type { Replica } from "./replica.js";
import { type OutgoingCall, whyBrokenOff } from "./send-unary.js";

/** A reply that has begun. */
export interface StreamingReply {
  readonly headers: IncomingHttpHeaders;
  /** Whether the reply ended with its headers. */
  readonly isEmpty: boolean;
  /** The body ends without an error even if the reply was cut off, so check the trailers. */
  readonly body: Readable;
  /** Set by the time that the body has ended, if there are any. */
  readonly trailers: IncomingHttpHeaders | undefined;
  /** The error for a reply whose end is missing. */
  whyBrokenOff(): unknown;
  /** Ends the call, if it is still open. */
  close(): void;
}

/** Sends a request, whole or as a stream, and resolves when the reply's headers have come. */
export function openStream(
  replica: Replica,
  call: OutgoingCall,
  requestBody: Uint8Array | AsyncIterable<Uint8Array>,
): Promise<StreamingReply> {
  return new Promise((resolve, reject) => {
    const controller = new AbortController();
    const close = (): void => controller.abort();
    const stream = replica.request(call.headers, controller.signal);
    // Read directly, the stream would drop what it has buffered if the server finishes before we do.
    const body = stream.pipe(new PassThrough());
    let trailers: IncomingHttpHeaders | undefined;
    let failure: Error | undefined;
    let ownFailure: unknown;
    let hasTakenInput = false;

    function explain(): unknown {
      const error = call.context.cancellation ?? ownFailure ?? whyBrokenOff(stream, call, failure);
      // Messages that were already read from a request stream cannot be sent again.
      const mustNotResend = hasTakenInput && error instanceof NoAnswer && error.wasUnread;
      return mustNotResend ? new NoAnswer(error.cause) : error;
    }

    function sendAll(chunks: AsyncIterable<Uint8Array>): void {
      hasTakenInput = true;
      pump(chunks, stream, controller.signal).catch((error) => {
        if (!controller.signal.aborted && !stream.closed) ownFailure = error;
        if (!stream.closed) close();
      });
    }

    stream.on("response", (headers, flags) =>
      resolve({
        headers,
        isEmpty: (flags & constants.NGHTTP2_FLAG_END_STREAM) !== 0,
        body,
        get trailers() {
          return trailers;
        },
        whyBrokenOff: explain,
        close,
      }),
    );
    stream.on("trailers", (received) => {
      trailers = received;
    });
    stream.on("error", (error) => {
      failure = error;
    });
    stream.on("close", () => {
      call.context.offCancel(close);
      reject(explain());
      body.end();
      close();
    });
    if (requestBody instanceof Uint8Array) stream.end(requestBody);
    else if (stream.pending) stream.once("ready", () => sendAll(requestBody));
    else sendAll(requestBody);
    call.context.onCancel(close);
  });
}

/**
 * Writes the chunks to the stream. If the source fails, the stream is not ended, so the back end
 * cannot mistake a partial request for a complete one.
 */
async function pump(
  chunks: AsyncIterable<Uint8Array>,
  stream: ClientHttp2Stream,
  signal: AbortSignal,
): Promise<void> {
  for await (const chunk of chunks) {
    if (stream.closed || stream.destroyed) return;
    // A failure of the stream is reported by its own events.
    if (!stream.write(chunk)) await once(stream, "drain", { signal }).catch(() => {});
  }
  if (!stream.closed && !stream.destroyed) stream.end();
}
