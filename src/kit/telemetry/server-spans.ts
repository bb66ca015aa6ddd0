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
import { causeOf } from "../core/errors.js";
import type { Exchange } from "../http/exchange.js";
import { isProbe, type Observer } from "../http/observer.js";
import { methodOf, statusOf } from "./labels.js";

/** A span for each request but the probes. Made here, because HTTP auto-instrumentation misses HTTP/2. */
export function createServerSpans(tracer: Tracer): Observer {
  const spans = new WeakMap<Exchange, Span>();
  return {
    begin(exchange, handle) {
      if (isProbe(exchange.path)) return handle(exchange);
      const parent = propagation.extract(ROOT_CONTEXT, exchange.request.headers);
      const span = tracer.startSpan(methodOf(exchange), { kind: SpanKind.SERVER }, parent);
      spans.set(exchange, span);
      if (isSpanContextValid(span.spanContext())) exchange.traceId = span.spanContext().traceId;
      context.with(trace.setSpan(parent, span), handle, undefined, exchange);
    },
    finish(exchange) {
      const span = spans.get(exchange);
      if (span?.isRecording()) describe(span, exchange);
      span?.end();
    },
  };
}

function describe(span: Span, exchange: Exchange): void {
  const { route, error } = exchange;
  const isRpc = exchange.tier.name === "rpc";
  const status = statusOf(exchange);
  span.updateName(isRpc ? route.replace(/^\//, "") : `${methodOf(exchange)} ${route}`);
  span.setAttributes({
    "http.request.method": methodOf(exchange),
    "http.route": route,
    "http.response.status_code": exchange.response.headersSent
      ? exchange.response.statusCode
      : undefined,
    "rpc.system.name": isRpc ? "connectrpc" : undefined,
    "rpc.method": isRpc ? route.replace(/^\//, "") : undefined,
    "twotier.request_id": exchange.context.requestId,
    "error.type": error?.reason,
  });
  // By OpenTelemetry's convention, a client's mistake is not the server span's failure.
  if (error === undefined || status < 500) return;
  span.recordException(
    error.cause instanceof Error && status === 500 ? error.cause : causeOf(error),
  );
  span.setStatus({ code: SpanStatusCode.ERROR, message: error.message });
}
