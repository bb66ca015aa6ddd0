import { TLSSocket } from "node:tls";
import {
  context,
  isSpanContextValid,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type Tracer,
  trace,
} from "@opentelemetry/api";
import { causeOf, type ErrorCode } from "../core/errors.js";
import { withJoined } from "../core/joined-traces.js";
import { type Exchange, headerOf, isHttp2 } from "../http/exchange.js";
import { isPolling, type Observer } from "../http/observer.js";
import { isGrpc } from "../rpc/wire.js";
import { JOINED_TRACES_HEADER, readJoinedTraces } from "./joined-header.js";
import { statusOf } from "./labels.js";
import { rpcStatusOf } from "./rpc-spans.js";
import { contextOf } from "./tracer.js";

const HTTP_METHODS = new Set("CONNECT DELETE GET HEAD OPTIONS PATCH POST PUT TRACE".split(" "));
// By OpenTelemetry's conventions, a client's mistake is not the server span's failure.
const SERVER_FAULTS: ReadonlySet<ErrorCode> = new Set([
  "unknown",
  "deadline_exceeded",
  "unimplemented",
  "internal",
  "unavailable",
  "data_loss",
]);

/**
 * Creates a span for each request except probes and reflection. OpenTelemetry's own HTTP
 * instrumentation does not cover HTTP/2.
 */
export function createServerSpans(tracer: Tracer): Observer {
  return {
    begin(exchange, handle) {
      if (isPolling(exchange.path)) return handle(exchange);
      const { head: request, startedAt, tier } = exchange;
      const options = { kind: SpanKind.SERVER, startTime: startedAt };
      const parent = propagation.extract(ROOT_CONTEXT, request.headers);
      const span = tracer.startSpan(tier.name, options, parent);
      const spans = [span];
      exchange.spans = spans;
      if (isSpanContextValid(span.spanContext())) exchange.traceId = span.spanContext().traceId;
      let inner = trace.setSpan(parent, span);

      const joined = tier.name === "rpc" ? headerOf(request, JOINED_TRACES_HEADER) : undefined;
      // The copies are made only when the handler starts a span, so a rejected call cannot create
      // many spans.
      if (joined !== undefined)
        inner = withJoined(inner, () => {
          if (spans.length === 1 && span.isRecording())
            for (const other of readJoinedTraces(joined))
              spans.push(tracer.startSpan(tier.name, options, other));
          return spans.slice(1).map(contextOf);
        });
      context.with(inner, handle, undefined, exchange);
    },
    finish(exchange) {
      const now = performance.now();
      for (const span of exchange.spans ?? []) {
        if (span.isRecording()) describe(span, exchange);
        span.end(now);
      }
    },
  };
}

function describe(span: Span, exchange: Exchange): void {
  const { error, context } = exchange;
  const status = statusOf(exchange);
  const isRpc = exchange.tier.name === "rpc" && exchange.route !== "preflight";
  if (isRpc) describeRpc(span, exchange);
  else describeHttp(span, exchange);
  span.setAttribute("twotier.request_id", context.requestId);
  if (error !== undefined) span.setAttribute("twotier.reason", error.reason);

  const hasFailed = isRpc && error !== undefined ? SERVER_FAULTS.has(error.code) : status >= 500;
  if (!hasFailed) return;
  span.setAttribute("error.type", error?.reason ?? `${status}`);
  span.setStatus({ code: SpanStatusCode.ERROR, message: error?.message });
  if (error !== undefined)
    span.recordException(
      error.cause instanceof Error && status === 500 ? error.cause : causeOf(error),
    );
}

function describeRpc(span: Span, { head: request, route, error }: Exchange): void {
  const system = isGrpc(request) ? "grpc" : "connectrpc";
  const method = route.startsWith("/") ? route.slice(1) : undefined;
  span.updateName(method ?? system).setAttributes({
    "rpc.system.name": system,
    "rpc.method": method ?? "_OTHER",
    "rpc.status_code": rpcStatusOf(system, error?.code),
  });
}

/** The path and the query are left out, because either can hold personal data such as an email. */
function describeHttp(span: Span, { request, response, route }: Exchange): void {
  const method = HTTP_METHODS.has(request.method ?? "") ? request.method : undefined;
  const isSecure = isHttp2(request)
    ? request.scheme === "https"
    : request.socket instanceof TLSSocket;
  const isRouted = route.startsWith("/");
  span.updateName(isRouted ? `${method ?? "HTTP"} ${route}` : (method ?? "HTTP")).setAttributes({
    "http.request.method": method ?? "_OTHER",
    "http.request.method_original": method === undefined ? request.method : undefined,
    "http.route": isRouted ? route : undefined,
    "http.response.status_code": response.headersSent ? response.statusCode : undefined,
    "url.scheme": isSecure ? "https" : "http",
  });
}
