import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { Http2ServerRequest, Http2ServerResponse } from "node:http2";
import type { Span } from "@opentelemetry/api";
import type { RequestContext } from "../core/context.js";
import { toDomainError } from "../core/error-mapping.js";
import type { DomainError } from "../core/errors.js";
import type { BareStream } from "./bare-stream.js";
import type { BodyLimit } from "./body-limit.js";

export type HttpRequest = IncomingMessage | Http2ServerRequest;
export type HttpResponse = ServerResponse | Http2ServerResponse;

/** What is known of a request before its body. */
export type RequestHead = Readonly<
  Pick<HttpRequest, "method" | "url" | "headers" | "httpVersionMajor" | "socket">
>;

/** One request and its reply, on either HTTP version, as the server and the tiers share it. */
export interface Exchange {
  /**
   * The code that every request passes through uses this and `bare`. Reading `request` or
   * `response` of a bare stream creates those objects, which takes time.
   */
  readonly head: RequestHead;
  readonly bare: BareStream | undefined;
  readonly request: HttpRequest;
  readonly response: HttpResponse;
  readonly context: RequestContext;
  /** The request's target without its query, not decoded. */
  path: string;
  /** What follows the `?`, not decoded. */
  readonly query: string;
  /** What a trusted proxy has cut from the front of the path, such as `/tt`. Links put it back. */
  pathPrefix: string;
  /** From `performance.now()`. */
  readonly startedAt: number;
  /** Headers that every reply carries, errors included. */
  readonly replyHeaders: OutgoingHttpHeaders;
  readonly tier: Tier;
  /**
   * The route's pattern or the RPC's name. It is never a client's text, so it is safe as a metric
   * label.
   */
  route: string;
  /** Which directions are exempt from the time limits. */
  streaming: "none" | "reply" | "both";
  readonly bodyLimit: BodyLimit;
  /** How much of the port's memory for large bodies this request holds. `bodyLimit` sets it. */
  heldBytes: number;
  /** What the client was told went wrong. */
  error: DomainError | undefined;
  /** A REST route sets this. It returns the keys that an error has besides the usual ones. */
  describeError: ((error: DomainError) => object) | undefined;
  /** Set while tracing, for the request's log line. */
  traceId: string | undefined;
  /**
   * With tracing on, this is the request's span, followed by its copies in the traces that share
   * the call.
   */
  spans?: readonly Span[];
}

/** A protocol family on the port: REST or RPC. */
export interface Tier {
  readonly name: "rest" | "rpc";
  handle(exchange: Exchange): void;
  /** Answers with an error in this tier's form, unless a reply has begun. */
  refuse(exchange: Exchange, error: DomainError): void;
}

/** Ends a request early. It cancels the handler and sends the error to the client. */
export function interrupt(exchange: Exchange, error: DomainError): void {
  exchange.context.cancel(error);
  refuse(exchange, error);
}

// The headers that the port and the gateway's access checks put on every reply.
const PORT_HEADER = /^(x-|access-control-|ratelimit-|vary$|(content-security|referrer)-policy$)/;

/**
 * Answers with an error, and never throws. If that reply cannot be sent, as when a hook has set an
 * invalid header, the client gets a 500 with only the port's own headers.
 */
export function refuse(exchange: Exchange, error: DomainError): void {
  const { response, replyHeaders, tier } = exchange;
  try {
    tier.refuse(exchange, error);
  } catch (bug) {
    exchange.error = error.httpStatus === 500 ? error : toDomainError(bug);
    try {
      for (const name of response.getHeaderNames()) response.removeHeader(name);
      for (const [name, value] of Object.entries(replyHeaders))
        if (!PORT_HEADER.test(name) || !isValidHeader(name, value)) delete replyHeaders[name];
      if (!isHttp2(exchange.request)) response.statusMessage = "";
      tier.refuse(exchange, toDomainError(bug));
    } catch {
      cut(exchange);
    }
  }
}

/**
 * Checks a header by the rules of Node's HTTP/1.1. Node's HTTP/2 would send an invalid value
 * garbled, without an error.
 */
export function isValidHeader(name: string, value: unknown): boolean {
  return (
    /^[\w!#$%&'*+.^`|~-]+$/.test(name) &&
    value !== undefined &&
    /^[\t -~\x80-\xff]*$/.test(`${value}`)
  );
}

/** Aborts a reply, in such a way that no client can mistake it for a complete one. */
export function cut({ request }: Exchange): void {
  // Without an error, the stream would be reset with the code NO_ERROR.
  if (isHttp2(request)) request.stream.destroy(new Error("the reply was cut off"));
  else request.socket.destroy();
}

export function isHttp2(request: HttpRequest): request is Http2ServerRequest {
  return request.httpVersionMajor === 2;
}

/** A header's value; a repeated header arrives joined by commas. */
export function headerOf(request: RequestHead, name: string): string | undefined {
  const value = request.headers[name];
  return Array.isArray(value) ? value.join(", ") : value;
}

/** Whether a reply can still begin. */
export function canReply(exchange: Exchange): boolean {
  const stream = exchange.bare?.stream;
  if (stream !== undefined) return !stream.headersSent && !stream.closed;
  const { request, response } = exchange;
  return !response.headersSent && !(isHttp2(request) && request.stream.closed);
}

/** Calls the listener when the reply has been sent or the client has left. */
export function onClose(exchange: Exchange, listener: () => void): void {
  (exchange.bare?.stream ?? exchange.response).on("close", listener);
}

/** The reply's HTTP status, or undefined before it has begun. */
export function sentStatusOf(exchange: Exchange): number | undefined {
  const { bare } = exchange;
  if (bare !== undefined) return bare.stream.sentHeaders?.[":status"] as number | undefined;
  return exchange.response.headersSent ? exchange.response.statusCode : undefined;
}

/** Sends a whole reply, unless one has begun or the client has left. */
export function sendReply(
  exchange: Exchange,
  status: number,
  headers: OutgoingHttpHeaders,
  body?: string | Uint8Array,
): void {
  if (!canReply(exchange)) return;
  const all = Object.assign(exchange.replyHeaders, headers);
  if (body !== undefined) all["content-length"] = Buffer.byteLength(body);
  const { bare } = exchange;
  if (bare?.hasObjects === false) {
    bare.stream.respond(Object.assign({ ":status": status }, all));
    bare.stream.end(body);
  } else {
    // The two response classes agree on these calls, but their overloads do not unify.
    (exchange.response as ServerResponse).writeHead(status, all).end(body);
  }
}
