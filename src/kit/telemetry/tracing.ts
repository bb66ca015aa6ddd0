import { trace } from "@opentelemetry/api";
import { NodeSDK } from "@opentelemetry/sdk-node";
import { causeOf } from "../core/errors.js";
import type { Logger } from "../core/logger.js";
import type { Tracer } from "../core/tracer.js";
import type { Observer } from "../http/observer.js";
import { completeEndpoint } from "./otlp-endpoint.js";
import { createServerSpans } from "./server-spans.js";
import { createTracer } from "./tracer.js";

const FLUSH_LIMIT_MS = 3000;

export interface Tracing {
  readonly tracer: Tracer;
  readonly observer: Observer;
  /** Sends the last spans, and gives up on a collector that does not answer. */
  close(): Promise<void>;
}

/** Starts the SDK, which reads the standard OTEL_* settings. This module is loaded only when tracing is on. */
export function startTracing(serviceName: string, logger: Logger): Tracing {
  Object.assign(process.env, completeEndpoint(process.env));
  const sdk = new NodeSDK({ serviceName, metricReaders: [], logRecordProcessors: [] });
  // The SDK registers one provider for the whole process. Each service in the process takes its
  // tracer before the next service replaces the provider, so each keeps its own name.
  trace.disable();
  sdk.start();
  const otel = trace.getTracer("twotier");

  return {
    tracer: createTracer(otel),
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
