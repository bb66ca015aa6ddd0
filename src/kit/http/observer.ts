import type { Exchange } from "./exchange.js";

/** Sees every request on a port. Logs, metrics and traces hang here, apart from any protocol. */
export interface Observer {
  /** Must call `handle(exchange)` once, before it returns. */
  begin(exchange: Exchange, handle: (exchange: Exchange) => void): void;
  /** The reply has left, or the client has. */
  finish(exchange: Exchange): void;
}

const PROBES = new Set([
  "/health",
  "/healthz",
  "/readyz",
  "/metrics",
  "/grpc.health.v1.Health/Check",
]);

/** Requests that machines repeat to watch the service. They are never shed, and logged at debug. */
export function isProbe(path: string): boolean {
  return PROBES.has(path);
}
