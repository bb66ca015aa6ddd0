import {
  type ClientHttp2Session,
  type ClientHttp2Stream,
  connect,
  constants,
  type IncomingHttpHeaders,
} from "node:http2";
import type { Socket } from "node:net";
import {
  MAX_HEADER_BYTES,
  type OutboundConnection,
  type OutboundConnectionOptions,
  type ReplyHead,
  type ReplyListener,
  type Request,
  tlsFaultOf,
  USER_AGENT,
} from "../connection.js";
import { FrameScanner } from "./frame-scanner.js";
import { Wire } from "./wire.js";

// The flow-control window. The default of 64 KiB makes downloads slow when latency is high.
const WINDOW_BYTES = 4 * 1024 * 1024;
// Node counts each header as 32 bytes more than its text, so the limit in bytes is reached first.
const MAX_HEADERS = MAX_HEADER_BYTES / 32;

/** The error codes that mean that one side could not parse the other's HTTP/2. */
const NOT_UNDERSTOOD = new Set([
  constants.NGHTTP2_PROTOCOL_ERROR,
  constants.NGHTTP2_FRAME_SIZE_ERROR,
  constants.NGHTTP2_COMPRESSION_ERROR,
  constants.NGHTTP2_ENHANCE_YOUR_CALM,
]);

/**
 * An HTTP/2 connection that carries one stream at a time. With multiplexing, one call's stall or
 * error would affect the others, and a call that times out could not simply close the connection.
 */
export class Http2Connection implements OutboundConnection {
  readonly origin: string;
  readonly socket: Socket;
  readonly tlsExpiresAt: number;
  readonly #onDoubtfulReply: () => void;
  readonly #frames: FrameScanner = new FrameScanner();
  readonly #wire: Wire;
  readonly #session: ClientHttp2Session;
  /** Undefined while the connection is idle. */
  #stream: ClientHttp2Stream | undefined;
  #goawayCode: number | undefined;
  #tlsFault: string | undefined;

  constructor({ origin, socket, tlsExpiresAt, onDoubtfulReply }: OutboundConnectionOptions) {
    this.origin = origin;
    this.socket = socket;
    this.tlsExpiresAt = tlsExpiresAt;
    this.#onDoubtfulReply = onDoubtfulReply;
    socket.on("data", (bytes: Buffer) => this.#frames.scan(bytes));
    // This must run before the dialer's listener, which closes the socket.
    socket.prependListener("error", (error) => {
      this.#tlsFault = tlsFaultOf(new URL(origin).host, error);
    });
    this.#wire = new Wire(socket, (code) => this.#giveUp(code));
    this.#session = connect(origin, {
      createConnection: () => this.#wire,
      maxHeaderListPairs: MAX_HEADERS,
      settings: {
        enablePush: false,
        initialWindowSize: WINDOW_BYTES,
        maxHeaderListSize: MAX_HEADER_BYTES,
      },
    })
      .on("connect", () => this.#open && this.#session.setLocalWindowSize(WINDOW_BYTES))
      .on("goaway", (code: number) => (this.#goawayCode = code))
      // The error can be ignored here, because the active stream gets it too.
      .on("error", () => {})
      .on("close", () => this.#wire.destroy());
  }

  get usable(): boolean {
    return this.#open && !this.#frames.withinFrame;
  }

  get #open(): boolean {
    return !this.#session.closed && !this.#session.destroyed && !this.socket.destroyed;
  }

  get(request: Request, listener: ReplyListener): void {
    if (!this.#open) {
      listener.onNoReply({ kind: "stale", cause: "the HTTP/2 connection closed unused" });
      return;
    }
    const stream = this.#session.request({
      ":authority": request.authority,
      ":path": request.target,
      authorization: request.authorization,
      referer: request.referer,
      "accept-encoding": "gzip",
      "user-agent": USER_AGENT,
    });
    this.#stream = stream;
    let sawHead = false;
    const finish = (error?: NodeJS.ErrnoException): void => {
      if (this.#stream !== stream) return;
      this.#stream = undefined;
      this.resume();
      const whole = this.#frames.endedStream === stream.id && stream.readableEnded;
      if (sawHead && whole && !stream.rstCode) listener.onEnd();
      else this.#report(listener, stream.rstCode ?? 0, error, sawHead);
    };
    stream
      .on("response", (headers) => {
        sawHead = true;
        listener.onHead(headOf(headers));
        // The listener is added only now, because Node may emit `data` before `response`.
        stream.on("data", (bytes: Buffer) => listener.onBody(bytes, 0, bytes.length));
      })
      .on("end", () => sawHead && finish())
      .on("error", finish)
      .on("close", finish);
  }

  pause(): void {
    this.#wire.hold(true);
  }

  resume(): void {
    this.#wire.hold(false);
  }

  destroy(): void {
    this.#stream = undefined;
    this.#session.destroy();
    this.#wire.destroy();
  }

  #giveUp(errorCode: number): void {
    this.#goawayCode = errorCode;
    this.#session.destroy(new Error(`the reply cannot be parsed (error code ${errorCode})`));
    this.#wire.destroy();
  }

  #report(
    listener: ReplyListener,
    resetCode: number,
    error: NodeJS.ErrnoException | undefined,
    sawHead: boolean,
  ): void {
    const code = this.#goawayCode || resetCode;
    const cause =
      this.#tlsFault ??
      `HTTP/2: ${error?.message ?? "the stream closed before the end of the reply"}`;
    const malformed = NOT_UNDERSTOOD.has(code) || error?.code === "ERR_HTTP2_ERROR";
    if (malformed) this.#onDoubtfulReply();
    if (sawHead) listener.onFailure(cause);
    else if (malformed || code === constants.NGHTTP2_HTTP_1_1_REQUIRED) {
      listener.onNoReply({ kind: "needsHttp1", cause });
    } else if (code === constants.NGHTTP2_REFUSED_STREAM) {
      listener.onNoReply({ kind: "refused", cause });
    } else if (!this.#open) listener.onNoReply({ kind: "stale", cause });
    else listener.onFailure(cause);
  }
}

function headOf(headers: IncomingHttpHeaders): ReplyHead {
  const statusCode = Number(headers[":status"]);
  return {
    statusCode,
    length: statusCode === 204 || statusCode === 304 ? 0 : Number(headers["content-length"]),
    contentType: headers["content-type"] ?? "",
    contentEncoding: headers["content-encoding"] ?? "",
    location: headers.location ?? "",
  };
}
