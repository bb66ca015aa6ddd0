import type { OutgoingHttpHeaders } from "node:http";
import { Readable } from "node:stream";
import {
  operationOf,
  repliesWithStream,
  type StreamOperation,
  type UnaryOperation,
  unlessCancelled,
} from "../core/api.js";
import { toDomainError } from "../core/error-mapping.js";
import { JSON_TYPE } from "../http/error-body.js";
import { type Exchange, type HttpRequest, isHttp2, sendReply } from "../http/exchange.js";
import { etagHeaderOf } from "./etags.js";
import { jsonIn, readBytes } from "./input/body.js";
import { createRequestDecoder } from "./input/request-decoder.js";
import { requestsOf } from "./input/request-stream.js";
import { eventWriter, sendEventStream } from "./output/event-stream.js";
import { messageWriter, replyFieldWriter } from "./output/json-writer.js";
import { locatorOf, nextLink } from "./output/links.js";
import { type RawBody, rawHeadersOf, sendRawStream } from "./output/raw-reply.js";
import { checkWrite, isNotModified, withStaleStatus } from "./preconditions.js";
import { type Fields, fieldValue, textField } from "./routes/fields.js";
import type { Route } from "./routes/route.js";
import { haveSameShape } from "./routes/template.js";

/** Handles one request. `segments` are the segments of its path, not yet percent-decoded. */
export type RouteHandler = (exchange: Exchange, segments: readonly string[]) => Promise<void>;

const STREAM_HEADER_DELAY_MS = 1000;
// Streams in the compact form send a message at once, so they can wait longer for an early error.
const COMPACT_STREAM_HEADER_DELAY_MS = 20_000;

/**
 * Creates a route's handler, which decodes the request, calls the Api once and encodes the reply.
 * `siblings` are all the routes of the same service.
 */
export function createRouteHandler(
  route: Route,
  siblings: readonly Route[],
  api: object,
): RouteHandler {
  const { rpc, form, replyField } = route;
  const operation = unlessCancelled(operationOf<UnaryOperation | StreamOperation>(api, rpc));
  const decode = createRequestDecoder(route);
  const toJson = replyField ? replyFieldWriter(replyField, form) : messageWriter(rpc.output, form);
  const readEtag = route.method === "GET" ? undefined : etagReaderOf(route, siblings, api);

  /** Returns the RPC's request message, or its stream of request messages. */
  async function inputOf(exchange: Exchange, segments: readonly string[]): Promise<object> {
    const { query, request } = exchange;
    const isStreamed = route.takesStream && route.body !== undefined;
    const body =
      !isStreamed && shouldReadBody(route, request) ? await bodyOf(route, exchange) : undefined;
    let { headers } = request;
    if (("if-match" in headers || "if-none-match" in headers) && !isRead(request))
      headers = await checkWrite(route, headers, readEtag && (() => readEtag(exchange, segments)));
    if (isStreamed)
      return requestsOf(route, exchange, (body) => decode({ segments, query, headers, body }));
    const message = decode({ segments, query, headers, body });
    return route.takesStream ? Readable.from([message]) : message;
  }

  if (repliesWithStream(rpc)) {
    const options = {
      writeEvent: eventWriter(rpc.output, toJson),
      headerDelayMs: form.isCompact ? COMPACT_STREAM_HEADER_DELAY_MS : STREAM_HEADER_DELAY_MS,
      isResumable: !route.takesStream && textField(rpc.output, "resume_token") !== undefined,
    };
    return async (exchange, segments) => {
      const input = await inputOf(exchange, segments);
      const messages = (operation as StreamOperation)(input, exchange.context);
      return route.hasRawReply
        ? sendRawStream(exchange, messages, (message) => replyIn(route, message as Fields))
        : sendEventStream(exchange, messages, options);
    };
  }

  const etagField = textField(route.reply, "etag");
  const nextToken = route.method === "GET" ? textField(rpc.output, "next_page_token") : undefined;
  const locate = locatorOf(route, siblings);

  return async (exchange, segments) => {
    const { request, context } = exchange;
    const message = (await inputOf(exchange, segments)) as Fields;
    let response: Fields;
    try {
      response = (await operation(message, context)) as Fields;
    } catch (error) {
      throw withStaleStatus(toDomainError(error), route, message);
    }
    // A handler may catch the error of an invalid message and return normally. The client must
    // still get that error.
    if (route.takesStream && context.cancellation !== undefined) throw context.cancellation;
    if (route.status === 204) return sendReply(exchange, 204, {});

    const reply = replyIn(route, response);
    const sent: OutgoingHttpHeaders = {};
    const etag = (etagField && (fieldValue(reply, etagField) as string)) || undefined;
    if (etag !== undefined) {
      sent.etag = etagHeaderOf(etag);
      sent["cache-control"] = "private, no-cache";
    }
    const location = locate?.(reply, message);
    if (location !== undefined) sent.location = exchange.pathPrefix + location;
    const token = nextToken && fieldValue(response, nextToken);
    if (token) sent.link = nextLink(exchange, `${token}`);
    if (isRead(request) && isNotModified(request.headers, etag))
      return sendReply(exchange, 304, sent);
    const alreadyExisted =
      route.createdField !== undefined && !fieldValue(response, route.createdField);
    const status = alreadyExisted ? 200 : route.status;
    if (route.hasRawReply) {
      const { data = "" } = (reply ?? {}) as RawBody;
      return sendReply(exchange, status, { ...sent, ...rawHeadersOf(exchange, reply) }, data);
    }
    sent["content-type"] = JSON_TYPE;
    sendReply(exchange, status, sent, toJson(response));
  };
}

function isRead({ method }: HttpRequest): boolean {
  return method === "GET" || method === "HEAD";
}

/**
 * A route without a body still reads one that is sent, to check it for misplaced fields. The
 * compact form ignores it.
 */
function shouldReadBody({ body, form }: Route, request: HttpRequest): boolean {
  if (body !== undefined) return true;
  if (form.isCompact) return false;
  if (isHttp2(request)) return !request.stream.endAfterHeaders;
  return "transfer-encoding" in request.headers || Number(request.headers["content-length"]) > 0;
}

async function bodyOf({ body, hasRawBody }: Route, exchange: Exchange): Promise<unknown> {
  const bytes = await readBytes(exchange);
  if (body === undefined || hasRawBody) return bytes;
  return jsonIn(bytes, exchange.request.headers["content-type"] ?? "");
}

function replyIn({ replyField }: Route, response: Fields): Fields | undefined {
  return replyField ? (fieldValue(response, replyField) as Fields | undefined) : response;
}

/**
 * Returns a function that reads a resource's current etag by calling the GET on the same path as
 * the write. Returns undefined if there is no such GET.
 */
function etagReaderOf(
  write: Route,
  siblings: readonly Route[],
  api: object,
): ((exchange: Exchange, segments: readonly string[]) => Promise<string | undefined>) | undefined {
  const get = siblings.find(
    ({ method, rpc, template }) =>
      method === "GET" &&
      rpc.methodKind === "unary" &&
      template.verb === "" &&
      haveSameShape(template, write.template),
  );
  const etagField = textField(get?.reply, "etag");
  // A POST usually goes to a collection, and its condition does not refer to the collection's list.
  if (get === undefined || (write.method === "POST" && etagField === undefined)) return undefined;
  const decode = createRequestDecoder(get);
  const read = operationOf<UnaryOperation>(api, get.rpc);
  return async ({ context }, segments) => {
    try {
      const response = await read(decode({ segments, query: "", headers: {} }), context);
      return `${(etagField && fieldValue(replyIn(get, response as Fields), etagField)) ?? ""}`;
    } catch (error) {
      if (toDomainError(error).code === "not_found") return undefined;
      throw error;
    }
  };
}
