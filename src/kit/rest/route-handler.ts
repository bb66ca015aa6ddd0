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

/** `segments` are those of the request's path. */
export type RouteHandler = (exchange: Exchange, segments: readonly string[]) => Promise<void>;

const STREAM_PATIENCE_MS = 1000;
// The compact form's streams open with a message, so only a failure keeps them waiting.
const COMPACT_STREAM_PATIENCE_MS = 20_000;

/** Makes a route's handler: decode, one call to the Api, encode. `siblings` are its service's routes. */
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

  /** The RPC's request, or its stream of requests. */
  async function inputOf(exchange: Exchange, segments: readonly string[]): Promise<object> {
    const { query, request } = exchange;
    const isStreamed = route.takesStream && route.body !== undefined;
    const body =
      !isStreamed && readsBody(route, request) ? await bodyOf(route, exchange) : undefined;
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
      patienceMs: form.isCompact ? COMPACT_STREAM_PATIENCE_MS : STREAM_PATIENCE_MS,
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
    // A handler may catch the error of a bad message and go on, but the client must hear of it.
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
    const wasFound = route.createdField !== undefined && !fieldValue(response, route.createdField);
    const status = wasFound ? 200 : route.status;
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

/** A body that a route does not take is read too, to be checked. The compact form ignores it. */
function readsBody({ body, form }: Route, request: HttpRequest): boolean {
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

/** Reads the resource that a write is about through the GET on the same path, if there is one. */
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
  // A POST's path is mostly a collection, and its condition is not meant for that.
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
