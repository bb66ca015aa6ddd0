import type { HeadParser } from "./head-parser.js";
import { MalformedReply } from "./lines.js";

const DIGITS = /^\d+$/;
const ENDS_CHUNKED = /(?:^|,)[ \t]*chunked[ \t]*$/i;
const CLOSE = /,[ \t]*close[ \t]*(?:,|$)/i;
const KEEP_ALIVE = /,[ \t]*keep-alive[ \t]*(?:,|$)/i;
const UPGRADE = /,[ \t]*upgrade[ \t]*(?:,|$)/i;

/** How a reply's body ends. */
export interface Framing {
  /** Its length in bytes, if that is known. */
  readonly body: number | "chunked" | "untilClose";
  /**
   * True if the headers contradict each other or the standard, so the end of the body is ambiguous.
   */
  readonly doubtful: boolean;
}

export function framingOf(head: HeadParser): Framing {
  const { statusCode, version, contentLength, transferEncoding } = head;
  const encoded = transferEncoding !== undefined;
  // HTTP/1.0 has no chunked encoding. Go treats version 0.0 as 1.1.
  const chunked =
    encoded && (version >= 11 || version === 0) && ENDS_CHUNKED.test(transferEncoding);
  if (head.lengthsDiffer && !chunked) {
    throw new MalformedReply("the reply has Content-Length headers that differ");
  }
  if (statusCode === 101) {
    const switched = Boolean(head.upgrade) && UPGRADE.test(head.connection);
    return { body: switched ? "untilClose" : 0, doubtful: true };
  }
  if (statusCode === 204 || statusCode === 304) {
    return { body: 0, doubtful: encoded || (contentLength ?? "0") !== "0" };
  }
  if (chunked) {
    const doubtful = contentLength !== undefined || transferEncoding.includes(",");
    return { body: "chunked", doubtful };
  }
  if (contentLength === undefined || contentLength === "") {
    return { body: "untilClose", doubtful: encoded || contentLength === "" };
  }
  if (!DIGITS.test(contentLength)) {
    throw new MalformedReply("the reply's Content-Length is not a number");
  }
  return { body: Number(contentLength), doubtful: encoded };
}

/** Whether the target will take another request after this reply. */
export function keepsAlive({ statusCode, version, connection }: HeadParser): boolean {
  if (statusCode < 200 || version < 10 || CLOSE.test(connection)) return false;
  return version > 10 || KEEP_ALIVE.test(connection);
}
