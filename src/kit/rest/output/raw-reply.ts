import { once } from "node:events";
import type { OutgoingHttpHeaders, ServerResponse } from "node:http";
import { toDomainError } from "../../core/error-mapping.js";
import { canReply, cut, type Exchange } from "../../http/exchange.js";

/** A `google.api.HttpBody`. A handler may leave out either field. */
export interface RawBody {
  readonly contentType?: string;
  readonly data?: Uint8Array;
}

// A browser uses the last of several types, so a comma is not allowed anywhere.
const ONE_MEDIA_TYPE = /^[\w.+!#$&^-]+\/[\w.+!#$&^-]+ *(;[ -+\--~]*)?$/;
const SCRIPT = /^[^;]*(java|ecma|j|live)script[^;]*/i;
const PAGE = /^[^;]*(html|xml|xsl|multipart)/i;

/**
 * Returns the headers for raw bytes from a handler or a back end. The console stores its API key on
 * this origin, so a browser must never run these bytes. A script is sent as plain text, and a page
 * as a download. Everything is also sandboxed, which turns off scripts and gives it a separate
 * origin.
 */
export function rawHeadersOf(
  { replyHeaders }: Exchange,
  body: RawBody | undefined,
): OutgoingHttpHeaders {
  const given = body?.contentType?.trim() ?? "";
  const type = ONE_MEDIA_TYPE.test(given) ? given : "application/octet-stream";
  const headers: OutgoingHttpHeaders = {
    "content-type": type.replace(SCRIPT, "text/plain"),
    "content-security-policy": "sandbox; default-src 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
  };
  const disposition = `${replyHeaders["content-disposition"] ?? ""}`;
  if (PAGE.test(type)) headers["content-disposition"] = disposition.replace(/^[^;]*/, "attachment");
  return headers;
}

/**
 * Sends a stream of HttpBody messages as one body, with the first one's content type. Raw bytes have
 * no place for an error, so a failure after the first message resets the connection or stream.
 */
export async function sendRawStream(
  exchange: Exchange,
  messages: AsyncIterable<object>,
  bodyIn: (message: object) => RawBody | undefined,
): Promise<void> {
  const { request, context } = exchange;
  const response = exchange.response as ServerResponse;
  const begin = (first?: RawBody): void => {
    if (canReply(exchange))
      response.writeHead(200, { ...exchange.replyHeaders, ...rawHeadersOf(exchange, first) });
  };
  try {
    for await (const message of messages) {
      const body = bodyIn(message);
      if (context.cancellation !== undefined) break;
      begin(body);
      if (request.method === "HEAD") break;
      if (!response.write(body?.data ?? ""))
        await once(response, "drain", { signal: context.signal });
    }
    if (context.cancellation !== undefined) throw context.cancellation;
  } catch (error) {
    if (!response.headersSent) throw context.cancellation ?? error;
    exchange.error = context.cancellation ?? toDomainError(error);
    return cut(exchange);
  }
  begin();
  response.end();
}
