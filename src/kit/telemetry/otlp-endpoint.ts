import { type SettingType, url } from "../core/setting-types.js";

const HAS_SCHEME = /^[a-z][a-z\d+.-]*:\/\//i;
const HOST_AND_PORT = /^[^\s/]+:\d+(\/|$)/;
const OTLP_HTTP_PORT = "4318";

/** A URL, or `host:port` as gRPC exporters take it. */
export const otlpEndpoint: SettingType<string> = {
  takes: "a URL that starts with http:// or https://, or host:port",
  parse: (value) =>
    !HAS_SCHEME.test(value) && HOST_AND_PORT.test(value) && URL.canParse(`http://${value}`)
      ? value
      : url("http", "https").parse(value),
};

/**
 * Returns the variables that tell the SDK how to use an endpoint without a scheme. The default is
 * gRPC in cleartext. Protocol and TLS settings that the operator has given take precedence.
 */
export function completeEndpoint(env: NodeJS.ProcessEnv): Record<string, string> {
  const setting = (name: string): string | undefined =>
    env[`OTEL_EXPORTER_OTLP_TRACES_${name}`]?.trim() ||
    env[`OTEL_EXPORTER_OTLP_${name}`]?.trim() ||
    undefined;
  const endpoint = setting("ENDPOINT");
  if (endpoint === undefined || HAS_SCHEME.test(endpoint)) return {};

  const { port, pathname } = new URL(`http://${endpoint}`);
  const isHttp = port === OTLP_HTTP_PORT || pathname !== "/";
  const insecure = setting("INSECURE")?.toLowerCase();
  const isSecure = insecure === undefined ? setting("CERTIFICATE") : insecure !== "true";
  const name = env.OTEL_EXPORTER_OTLP_TRACES_ENDPOINT?.trim() ? "TRACES_ENDPOINT" : "ENDPOINT";
  return {
    [`OTEL_EXPORTER_OTLP_${name}`]: `${isSecure ? "https" : "http"}://${endpoint}`,
    OTEL_EXPORTER_OTLP_TRACES_PROTOCOL: setting("PROTOCOL") ?? (isHttp ? "http/protobuf" : "grpc"),
  };
}
