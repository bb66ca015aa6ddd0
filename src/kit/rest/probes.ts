import { type Exchange, sendReply } from "../http/exchange.js";
import type { Metrics } from "../telemetry/metrics.js";
import type { Page } from "./tier.js";

export interface Probes {
  /** Whether the database answers. It is true for a service without a database. */
  isDatabaseHealthy(): Promise<boolean>;
  /** Whether requests can be served now. */
  isReady(): Promise<boolean>;
}

export function probePages(probes: Probes): Page[] {
  const check = (path: string, passes: () => Promise<boolean>, failure: string): Page => ({
    path,
    access: "public",
    handle: async (exchange) =>
      (await passes()) ? sendText(exchange, 200, "ok\n") : sendText(exchange, 503, failure),
  });
  return [
    { path: "/health", access: "public", handle: (exchange) => sendText(exchange, 200, "OK") },
    check("/healthz", probes.isDatabaseHealthy, "db unhealthy\n"),
    check("/readyz", probes.isReady, "not ready\n"),
  ];
}

function sendText(exchange: Exchange, status: number, text: string): void {
  const headers = { "content-type": "text/plain; charset=utf-8", "cache-control": "no-store" };
  sendReply(exchange, status, headers, text);
}

export function metricsPage(metrics: Metrics): Page {
  return {
    path: "/metrics",
    access: "internal",
    handle: async (exchange) =>
      sendReply(exchange, 200, { "content-type": metrics.contentType }, await metrics.render()),
  };
}
