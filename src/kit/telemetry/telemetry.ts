import { unescape as percentDecode } from "node:querystring";
import type pino from "pino";
import type { SettingsOf } from "../core/settings.js";
import type { Observer } from "../http/observer.js";
import { createMetrics, type Metrics } from "./metrics.js";
import { logRequest } from "./request-log.js";
import type { telemetrySettings } from "./settings.js";
import type { Tracing } from "./tracing.js";

/** One service's logs, metrics and traces. */
export interface Telemetry {
  readonly logger: pino.Logger;
  readonly metrics: Metrics;
  readonly tracing: Tracing | undefined;
  readonly observer: Observer;
}

export async function startTelemetry(
  defaultName: string,
  parentLogger: pino.Logger,
  settings: SettingsOf<typeof telemetrySettings>,
): Promise<Telemetry> {
  const serviceName =
    settings.OTEL_SERVICE_NAME ?? serviceNameIn(settings.OTEL_RESOURCE_ATTRIBUTES) ?? defaultName;
  const isTraced =
    (settings.OTEL_EXPORTER_OTLP_ENDPOINT ?? settings.OTEL_EXPORTER_OTLP_TRACES_ENDPOINT) !==
    undefined;
  const logger = parentLogger.child({ service: serviceName });
  const metrics = createMetrics();
  const tracing = isTraced
    ? (await import("./tracing.js")).startTracing(serviceName, logger)
    : undefined;
  return {
    logger,
    metrics,
    tracing,
    observer: {
      begin: tracing?.observer.begin ?? ((exchange, handle) => handle(exchange)),
      finish(exchange) {
        metrics.observe(exchange);
        logRequest(logger, exchange);
        tracing?.observer.finish(exchange);
      },
    },
  };
}

function serviceNameIn(resourceAttributes: string = ""): string | undefined {
  const name = [...resourceAttributes.matchAll(/(?:^|,)\s*service\.name\s*=([^,]*)/g)].at(-1)?.[1];
  return percentDecode(name?.trim() ?? "") || undefined;
}
