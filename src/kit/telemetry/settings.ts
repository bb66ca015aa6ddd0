import { text } from "../core/setting-types.js";
import { otlpEndpoint } from "./otlp-endpoint.js";

export const telemetrySettings = {
  OTEL_EXPORTER_OTLP_ENDPOINT: { type: otlpEndpoint },
  OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: { type: otlpEndpoint },
  OTEL_SERVICE_NAME: { type: text("a name") },
  OTEL_RESOURCE_ATTRIBUTES: { type: text("key=value pairs, with commas") },
} as const;
