import {
  type Context,
  isSpanContextValid,
  ROOT_CONTEXT,
  type Span,
  TraceFlags,
  trace,
} from "@opentelemetry/api";

/** Lists the traces that share a call, besides the one in `traceparent`: `traceid-spanid,…`. */
export const JOINED_TRACES_HEADER = "x-twotier-joined-traces";

// This many take 5 KB. gRPC servers commonly reject more than 8 KiB of headers.
const MAX_JOINED_TRACES = 100;

export function writeJoinedTraces(spans: readonly Span[]): string {
  return spans
    .slice(0, MAX_JOINED_TRACES)
    .map((span) => `${span.spanContext().traceId}-${span.spanContext().spanId}`)
    .join(",");
}

export function readJoinedTraces(header: string): Context[] {
  return header.split(",", MAX_JOINED_TRACES).flatMap((entry) => {
    const [traceId = "", spanId = ""] = entry.split("-", 2);
    const parent = { traceId, spanId, traceFlags: TraceFlags.SAMPLED, isRemote: true };
    return isSpanContextValid(parent) ? [trace.setSpanContext(ROOT_CONTEXT, parent)] : [];
  });
}
