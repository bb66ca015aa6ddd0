import type { OutgoingHttpHeaders } from "node:http";
import type { DescMessage } from "@bufbuild/protobuf";
import type { StreamOperation, UnaryOperation } from "../domain/api.js";
import { JSON_TYPE } from "../http/error-body.js";
import { type Exchange, sendReply } from "../http/exchange.js";
import { isUnchanged } from "./etags.js";
import { sendEventStream } from "./event-stream.js";
import { fieldOf, keyOf } from "./field-keys.js";
import { readJsonObject } from "./json-body.js";
import { createJsonWriter } from "./json-writer.js";
import { createRequestDecoder } from "./request-decoder.js";
import type { Fields, Route } from "./route.js";

export type RouteHandler = (exchange: Exchange, params: Fields) => Promise<void>;

/** The message that a route's reply holds. */
export function replyMessageOf({ rpc, replyField }: Route): DescMessage {
  return (
    (replyField === undefined ? undefined : fieldOf(rpc.output, replyField).message) ?? rpc.output
  );
}

/** Makes a route's handler: decode, one call to the Api, encode. */
export function createRouteHandler(
  route: Route,
  operation: UnaryOperation | StreamOperation,
): RouteHandler {
  const decode = createRequestDecoder(route);
  const toJson = createJsonWriter(replyMessageOf(route));

  if (route.rpc.methodKind === "server_streaming") {
    return async (exchange, params) => {
      const request = decode(exchange.request, params, undefined);
      return sendEventStream(
        exchange,
        (operation as StreamOperation)(request, exchange.context),
        toJson,
      );
    };
  }

  const replyKey = route.replyField && fieldOf(route.rpc.output, route.replyField).localName;
  return async (exchange, params) => {
    const { request, context } = exchange;
    const body = route.body === undefined ? undefined : await readJsonObject(request);
    const response = (await operation(decode(request, params, body), context)) as Fields;
    if (route.status === 204) return sendReply(exchange, 204, {});

    const reply = replyKey ? (response[replyKey] as Fields) : response;
    const headers: OutgoingHttpHeaders = route.replyHeaders?.(reply) ?? {};
    if (reply.nextPageToken)
      headers.link = nextLink(route, request.url ?? "", `${reply.nextPageToken}`);
    const cached = route.method === "GET" ? request.headers["if-none-match"] : undefined;
    if (cached !== undefined && headers.etag !== undefined && isUnchanged(cached, headers.etag)) {
      return sendReply(exchange, 304, headers);
    }
    headers["content-type"] = JSON_TYPE;
    sendReply(exchange, route.status ?? 200, headers, toJson(reply));
  };
}

function nextLink(route: Route, target: string, token: string): string {
  const queryAt = target.indexOf("?");
  const asked = queryAt < 0 ? "" : Buffer.from(target.slice(queryAt + 1), "latin1").toString();
  const kept = [...new URLSearchParams(asked)].filter(([name]) => keyOf(name) !== "pagetoken");
  return `<${route.path}?${new URLSearchParams([...kept, ["page_token", token]])}>; rel="next"`;
}
