import { AggregatorRegistry } from "prom-client";
import type { Metrics } from "../telemetry/metrics.js";
import type { WorkerLink } from "./workers.js";

/** The same metrics, but rendered as the total of all workers, whichever of them is asked. */
export function ofAllWorkers(metrics: Metrics, workers: WorkerLink): Metrics {
  const gather = workers.shareMetrics?.(() => metrics.registry.getMetricsAsJSON());
  if (gather === undefined) return metrics;
  return { ...metrics, render: async () => AggregatorRegistry.aggregate(await gather()).metrics() };
}
