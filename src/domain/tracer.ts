export type SpanAttributes = Record<string, string | number | undefined>;

/** What adapters need of tracing. They are given none while tracing is off, so it costs nothing. */
export interface Tracer {
  /** Whether the current work belongs to a trace that is being recorded. */
  isRecording(): boolean;
  /** Runs a call to another system in a span, and records its failure. */
  clientSpan<Result>(
    name: string,
    attributes: SpanAttributes,
    work: () => Promise<Result>,
  ): Promise<Result>;
  /** The headers that continue the current trace in another of our services. */
  headers(): Record<string, string>;
}
