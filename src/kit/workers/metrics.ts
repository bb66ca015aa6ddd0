import { AggregatorRegistry } from "prom-client";
import type { Metrics } from "../telemetry/metrics.js";
import type { WorkerLink } from "./workers.js";

/** Wraps the metrics so that a scrape of any worker returns the totals of all workers. */
export function ofAllWorkers(metrics: Metrics, workers: WorkerLink): Metrics {
  const gather = workers.shareMetrics?.(() => metrics.registry.getMetricsAsJSON());
  if (gather === undefined) return metrics;
  return { ...metrics, render: async () => AggregatorRegistry.aggregate(await gather()).metrics() };
}
