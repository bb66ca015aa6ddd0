import type { Span, SpanOptions } from "@opentelemetry/api";

export type SpanAttributes = Record<string, string | number | undefined>;

/**
 * Creates OpenTelemetry spans under this service's name. While tracing is off, the service has no
 * tracer, so call it as `tracer?.span(…)` or check for undefined first.
 */
export interface Tracer {
  /** Whether the current work belongs to a trace that is being recorded. */
  isRecording(): boolean;
  /** Runs work in a span, and records its failure. */
  span<Result>(
    name: string,
    options: SpanOptions,
    work: (span: Span) => Promise<Result>,
  ): Promise<Result>;
  /** Runs work in a span of the kind CLIENT, for a call to another system. */
  clientSpan<Result>(
    name: string,
    attributes: SpanAttributes,
    work: () => Promise<Result>,
  ): Promise<Result>;
  /** The headers that continue the current trace in another service. */
  headers(): Record<string, string>;
}
