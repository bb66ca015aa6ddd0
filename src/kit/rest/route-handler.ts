import type { OutgoingHttpHeaders } from "node:http";
import {
  operationOf,
  type StreamOperation,
  type UnaryOperation,
  unlessCancelled,
} from "../core/api.js";
import { toDomainError } from "../core/error-mapping.js";
import { JSON_TYPE } from "../http/error-body.js";
import { type Exchange, sendReply } from "../http/exchange.js";
import { etagHeaderOf } from "./etags.js";
import { readJson, requireObject } from "./input/body.js";
import { createRequestDecoder } from "./input/request-decoder.js";
import { eventWriter, sendEventStream } from "./output/event-stream.js";
import { messageWriter, replyFieldWriter } from "./output/json-writer.js";
import { locatorOf, nextLink } from "./output/links.js";
import { checkWrite, isNotModified, withStaleStatus } from "./preconditions.js";
import {
  type Fields,
  fieldValue,
  isOrdinary,
  nestedMessageOf,
  textField,
} from "./routes/fields.js";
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

  if (rpc.methodKind !== "unary") {
    const options = {
      writeEvent: eventWriter(rpc.output, toJson),
      patienceMs: form.isCompact ? COMPACT_STREAM_PATIENCE_MS : STREAM_PATIENCE_MS,
      isResumable: textField(rpc.output, "resume_token") !== undefined,
    };
    return async (exchange, segments) => {
      const { query, request, context } = exchange;
      const body = route.body && (await bodyOf(route, exchange));
      const message = decode({ segments, query, headers: request.headers, body });
      const messages = (operation as StreamOperation)(message, context);
      return sendEventStream(exchange, messages, options);
    };
  }

  const etagField = textField(route.reply, "etag");
  const nextToken = route.method === "GET" ? textField(rpc.output, "next_page_token") : undefined;
  const locate = locatorOf(route, siblings);
  const readEtag = route.method === "GET" ? undefined : etagReaderOf(route, siblings, api);

  return async (exchange, segments) => {
    const { query, request, context } = exchange;
    const isRead = request.method === "GET" || request.method === "HEAD";
    const body = route.body && (await bodyOf(route, exchange));
    let { headers } = request;
    if (!isRead && ("if-match" in headers || "if-none-match" in headers))
      headers = await checkWrite(route, headers, readEtag && (() => readEtag(exchange, segments)));
    const message = decode({ segments, query, headers, body });
    let response: Fields;
    try {
      response = (await operation(message, context)) as Fields;
    } catch (error) {
      throw withStaleStatus(toDomainError(error), route, message);
    }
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
    if (isRead && isNotModified(headers, etag)) return sendReply(exchange, 304, sent);
    sent["content-type"] = JSON_TYPE;
    sendReply(exchange, route.status, sent, toJson(response));
  };
}

async function bodyOf({ body: field, form, rpc }: Route, { request }: Exchange): Promise<unknown> {
  const body = await readJson(request);
  const isObject = field === "*" ? isOrdinary(rpc.input) : nestedMessageOf(field) !== undefined;
  if (isObject) requireObject(body, !form.isCompact);
  return body;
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
