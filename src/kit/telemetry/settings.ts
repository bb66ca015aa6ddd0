import { text, url } from "../core/setting-types.js";

export const telemetrySettings = {
  OTEL_EXPORTER_OTLP_ENDPOINT: { type: url("http", "https") },
  OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: { type: url("http", "https") },
  OTEL_SERVICE_NAME: { type: text("a name") },
} as const;
