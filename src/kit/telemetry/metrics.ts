import { Counter, collectDefaultMetrics, Gauge, Registry } from "prom-client";
import type { Exchange } from "../http/exchange.js";
import { createRequestMetrics } from "./request-metrics.js";

/** One number, or one for each value of the label. */
type Reading = number | Readonly<Record<string, number>>;

/**
 * A metric whose value your code already keeps. `read` is called at each scrape. If the name ends
 * in `_total`, it is a counter, and otherwise a gauge. With a `label`, `read` returns one number
 * for each value of that label.
 */
export interface Measure {
  readonly name: string;
  readonly help: string;
  readonly label?: string;
  /** How the values of several workers are combined. The default is `sum`. */
  readonly aggregator?: "sum" | "max" | "min";
  read(): Reading;
}

/** What a service may add to `/metrics`. */
export interface ServiceMetrics {
  add(...measures: Measure[]): void;
  /** For prom-client's own counters and histograms. */
  readonly registry: Registry;
}

export interface Metrics extends ServiceMetrics {
  readonly contentType: string;
  render(): Promise<string>;
  observe(exchange: Exchange): void;
}

// prom-client would average the first, which hides one stalled worker, and leave out the second.
const DEFAULTS_OVER_WORKERS = {
  nodejs_eventloop_lag_p99_seconds: "max",
  process_start_time_seconds: "min",
};

export function createMetrics(): Metrics {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 20 });
  // These are gauges that are named like counters, which promtool rejects.
  for (const kind of ["handles", "requests", "resources"])
    registry.removeSingleMetric(`nodejs_active_${kind}_total`);
  for (const [name, aggregator] of Object.entries(DEFAULTS_OVER_WORKERS))
    Object.assign(registry.getSingleMetric(name) ?? {}, { aggregator });

  return {
    registry,
    contentType: registry.contentType,
    render: () => registry.metrics(),
    observe: createRequestMetrics(registry),
    add(...measures) {
      for (const measure of measures) registry.registerMetric(metricOf(measure));
    },
  };
}

function metricOf({ name, help, label, aggregator = "sum", read }: Measure): Counter | Gauge {
  function collect(this: Counter | Gauge): void {
    const reading = read();
    this.reset();
    if (typeof reading === "number") this.inc(reading);
    else
      for (const [value, amount] of Object.entries(reading))
        this.inc({ [label ?? "name"]: value }, amount);
  }
  const options = {
    name,
    help,
    labelNames: label === undefined ? [] : [label],
    aggregator,
    registers: [],
    collect,
  };
  return name.endsWith("_total") ? new Counter(options) : new Gauge(options);
}
