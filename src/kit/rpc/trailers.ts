import type { OutgoingHttpHeaders } from "node:http";
import type { RequestContext } from "../core/context.js";

/** The trailers that were set on a context. Connect sends a unary call's as headers with a prefix. */
export function trailersOf(
  { replyTrailers }: RequestContext,
  prefix: "" | "trailer-" = "",
): OutgoingHttpHeaders | undefined {
  return replyTrailers && nodeHeaders(replyTrailers, prefix);
}

export function nodeHeaders(headers: Headers, prefix: string = ""): OutgoingHttpHeaders {
  const result: OutgoingHttpHeaders = {};
  for (const [name, value] of headers)
    result[prefix + name] = name === "set-cookie" ? headers.getSetCookie() : value;
  return result;
}
