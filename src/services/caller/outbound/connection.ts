import type { Socket } from "node:net";

/** A GET. Its strings hold one byte in each character, as they go on the wire. */
export interface Request {
  readonly authority: string;
  /** The path and query; for a proxy, the whole URL. */
  readonly target: string;
  readonly authorization: string | undefined;
  readonly proxyAuthorization: string | undefined;
  readonly referer: string | undefined;
}

export const USER_AGENT = "twotier";
export const MAX_HEADER_BYTES = 512 * 1024;

/** What the caller needs of a final reply's headers. A missing header is an empty string. */
export interface ReplyHead {
  readonly statusCode: number;
  /** Of the body as it is sent; NaN if the reply does not say. */
  readonly length: number;
  readonly contentType: string;
  readonly contentEncoding: string;
  readonly location: string;
}

/** A request that got no reply, in a way that another connection may not repeat. */
export interface NoReply {
  /**
   * - `stale`: the connection closed or held leftovers, which is to be expected of a reused one.
   * - `refused`: the target says that it did not process the request.
   * - `needsHttp1`: HTTP/2 with this target does not work.
   */
  readonly kind: "stale" | "refused" | "needsHttp1";
  readonly cause: string;
}

export interface ReplyListener {
  onHead(head: ReplyHead): void;
  /** The bytes may be overwritten once this returns. */
  onBody(bytes: Buffer, start: number, end: number): void;
  onEnd(): void;
  onNoReply(noReply: NoReply): void;
  onFailure(cause: string): void;
}

/** A socket that the dialer opened for one origin. It carries one request at a time. */
export interface OutboundConnection {
  readonly origin: string;
  readonly socket: Socket;
  /** Unix seconds; 0 without TLS. */
  readonly tlsExpiresAt: number;
  /** Whether it can take another request. */
  readonly usable: boolean;
  get(request: Request, listener: ReplyListener): void;
  /** Holds back the body until `resume`, or until the reply ends. */
  pause(): void;
  resume(): void;
  destroy(): void;
}

export interface OutboundConnectionOptions
  extends Pick<OutboundConnection, "origin" | "socket" | "tlsExpiresAt"> {
  /** Called at most once, since a connection with such a reply is not used again. */
  readonly onDoubtfulReply: () => void;
}

/** In TLS 1.3 a server refuses a client, for want of a certificate say, only after the handshake. */
export function tlsFaultOf(host: string, error?: Error & { reason?: string }): string | undefined {
  return error?.reason === undefined ? undefined : `TLS with ${host}: ${error.reason}`;
}
