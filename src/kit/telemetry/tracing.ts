import {
  context,
  type Tracer as OtelTracer,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  trace,
} from "@opentelemetry/api";
import { NodeSDK } from "@opentelemetry/sdk-node";
import { causeOf, DomainError } from "../core/errors.js";
import type { Logger } from "../core/logger.js";
import type { Tracer } from "../core/tracer.js";
import type { Observer } from "../http/observer.js";
import { createServerSpans } from "./server-spans.js";

const FLUSH_LIMIT_MS = 3000;

export interface Tracing {
  readonly tracer: Tracer;
  readonly observer: Observer;
  /** Sends the last spans, and gives up on a collector that does not answer. */
  close(): Promise<void>;
}

/** Starts the SDK, which reads the standard OTEL_* settings. This module is loaded only when tracing is on. */
export function startTracing(serviceName: string, logger: Logger): Tracing {
  const sdk = new NodeSDK({ serviceName, metricReaders: [], logRecordProcessors: [] });
  // The SDK registers one provider for a process. Services that share a process each take a tracer
  // from their own before the next replaces it, and so keep their own names.
  trace.disable();
  sdk.start();
  const otel = trace.getTracer("twotier");
  const runInSpan = spanRunner(otel);

  return {
    tracer: {
      isRecording: () => trace.getActiveSpan()?.isRecording() === true,
      span: runInSpan,
      clientSpan: (name, attributes, work) =>
        runInSpan(name, { kind: SpanKind.CLIENT, attributes }, work),
      headers() {
        const headers: Record<string, string> = {};
        propagation.inject(context.active(), headers);
        return headers;
      },
    },
    observer: createServerSpans(otel),
    close: () =>
      new Promise((resolve) => {
        const giveUp = (cause: string): void =>
          resolve(logger.warn({ cause }, "the last spans were not sent"));
        const timer = setTimeout(giveUp, FLUSH_LIMIT_MS, "the collector did not answer");
        sdk
          .shutdown()
          .then(resolve, (error) => giveUp(causeOf(error)))
          .finally(() => clearTimeout(timer));
      }),
  };
}

function spanRunner(otel: OtelTracer): Tracer["span"] {
  return (name, options, work) =>
    otel.startActiveSpan(
      name,
      options,
      options.root ? ROOT_CONTEXT : context.active(),
      async (span) => {
        try {
          return await work(span);
        } catch (error) {
          const { name: type, message } = error instanceof Error ? error : new Error(String(error));
          span.setAttribute("error.type", error instanceof DomainError ? error.reason : type);
          span.recordException({ name: type, message });
          span.setStatus({ code: SpanStatusCode.ERROR, message });
          throw error;
        } finally {
          span.end();
        }
      },
    );
}
