import type { Socket } from "node:net";

/** A GET request. Its strings are Latin-1, so each character is one byte on the wire. */
export interface Request {
  readonly authority: string;
  /** The path and query, or the whole URL if the request goes to a proxy. */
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
  /** The body's length before decompression, or NaN if the reply does not declare it. */
  readonly length: number;
  readonly contentType: string;
  readonly contentEncoding: string;
  readonly location: string;
}

/** A request that got no reply, but may succeed if it is retried on another connection. */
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
  /** When the server's certificate expires, in Unix seconds. It is 0 without TLS. */
  readonly tlsExpiresAt: number;
  /** Whether it can take another request. */
  readonly usable: boolean;
  get(request: Request, listener: ReplyListener): void;
  /** Stops reading the body until `resume` is called or the reply ends. */
  pause(): void;
  resume(): void;
  destroy(): void;
}

export interface OutboundConnectionOptions
  extends Pick<OutboundConnection, "origin" | "socket" | "tlsExpiresAt"> {
  /**
   * Called when a reply's framing is ambiguous or malformed. It is called at most once, because the
   * connection is not reused afterwards.
   */
  readonly onDoubtfulReply: () => void;
}

/**
 * Describes a TLS error on an open connection, or returns undefined for any other error. In TLS
 * 1.3, a server rejects a client (for a missing certificate, say) only after the handshake.
 */
export function tlsFaultOf(host: string, error?: Error & { reason?: string }): string | undefined {
  return error?.reason === undefined ? undefined : `TLS with ${host}: ${error.reason}`;
}
