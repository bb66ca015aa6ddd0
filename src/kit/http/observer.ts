import type { Exchange } from "./exchange.js";

/**
 * Sees every request on a port. Logs, metrics and traces are recorded here, so they are the same
 * for every protocol.
 */
export interface Observer {
  /** Must call `handle(exchange)` once, before it returns. */
  begin(exchange: Exchange, handle: (exchange: Exchange) => void): void;
  /** Is called when the reply has been sent or the client has disconnected. */
  finish(exchange: Exchange): void;
}

const PROBES = new Set([
  "/health",
  "/healthz",
  "/readyz",
  "/metrics",
  "/grpc.health.v1.Health/Check",
]);

const REFLECTION = new Set([
  "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
  "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
]);

/** Health checks and metric scrapes. They are answered even when the server is overloaded. */
export function isProbe(path: string): boolean {
  return PROBES.has(path);
}

/**
 * Requests that arrive even when a service is idle: probes, and the gateway's reflection polls.
 * They are logged at the debug level and are not traced.
 */
export function isPolling(path: string): boolean {
  return PROBES.has(path) || REFLECTION.has(path);
}
