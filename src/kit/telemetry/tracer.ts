import {
  type Context,
  context,
  type Tracer as OtelTracer,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
} from "@opentelemetry/api";
import type { tracing } from "@opentelemetry/sdk-node";
import { DomainError } from "../core/errors.js";
import { isRecorded, joinedTo, withJoined } from "../core/joined-traces.js";
import type { Tracer } from "../core/tracer.js";
import { isFromServer } from "../postgres/errors.js";
import { JOINED_TRACES_HEADER, writeJoinedTraces } from "./joined-header.js";

/** A Tracer whose spans also go to each trace that has joined the current work. */
export function createTracer(otel: OtelTracer): Tracer {
  const runInSpan: Tracer["span"] = async (name, options, work) => {
    const parent = options.root ? ROOT_CONTEXT : context.active();
    const span = otel.startSpan(name, options, parent);
    const { kind, links, startTime } = options;
    const copies = joinedTo(parent).map((other) =>
      otel.startSpan(name, { kind, links, startTime }, other),
    );
    let inner = trace.setSpan(parent, span);
    if (copies.length > 0) {
      span.setAttribute("twotier.shared_by", copies.length + 1);
      inner = withJoined(inner, () => copies.map(contextOf));
    }
    try {
      return await context.with(inner, work, undefined, span);
    } catch (error) {
      for (const each of [span, ...copies]) recordFailure(each, error);
      throw error;
    } finally {
      for (const copy of copies) endLike(span, copy);
      span.end();
    }
  };

  return {
    isRecording() {
      const active = context.active();
      return isRecorded(active) || joinedTo(active).some(isRecorded);
    },
    span: runInSpan,
    clientSpan: (name, attributes, work) =>
      runInSpan(name, { kind: SpanKind.CLIENT, attributes }, work),
    headers() {
      const active = context.active();
      const headers: Record<string, string> = {};
      propagation.inject(active, headers);
      const joined = joinedTo(active).flatMap((other) => trace.getSpan(other) ?? []);
      const carrier = trace.getSpanContext(active);
      if (joined.length === 0 || carrier === undefined) return headers;
      // A server that does not read our header continues only one trace. The other traces link to
      // it.
      for (const span of joined) span.addLink({ context: carrier });
      headers[JOINED_TRACES_HEADER] = writeJoinedTraces(joined);
      return headers;
    },
  };
}

export function contextOf(span: Span): Context {
  return trace.setSpan(ROOT_CONTEXT, span);
}

function recordFailure(span: Span, error: unknown): void {
  const { name, message } = error instanceof Error ? error : new Error(String(error));
  // OpenTelemetry's conventions for PostgreSQL want the SQLSTATE here.
  const type = (isFromServer(error) ? error.code : undefined) ?? name;
  span.setAttribute("error.type", error instanceof DomainError ? error.reason : type);
  span.recordException({ name, message });
  span.setStatus({ code: SpanStatusCode.ERROR, message });
}

/** Ends a copy with the original's attributes and status. */
function endLike(original: Span, copy: Span): void {
  if (original.isRecording()) {
    // A span that records is the SDK's own, which can be read.
    const { attributes, status } = original as Span & tracing.ReadableSpan;
    copy.setAttributes(attributes).setStatus(status);
  }
  copy.end();
}
