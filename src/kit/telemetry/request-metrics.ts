import { Counter, Histogram, type Registry } from "prom-client";
import type { DomainError } from "../core/errors.js";
import type { Exchange } from "../http/exchange.js";
import { methodOf, statusOf } from "./labels.js";

const SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];
const MAX_REASONS = 32;

/** The series of one route and method. prom-client would check and hash the labels on every call. */
interface RouteSeries {
  readonly labels: { readonly route: string; readonly method: string };
  /** Requests without an error since the last scrape, by status. */
  readonly successes: Map<number, number>;
  duration: Histogram.Internal<string> | undefined;
  readonly ownReasons: Set<string>;
  readonly foreignReasons: Set<string>;
}

/** Registers the two metrics of requests, and gives the function that counts one. */
export function createRequestMetrics(registry: Registry): (exchange: Exchange) => void {
  const routes = new Map<string, Map<string, RouteSeries>>();
  const requests = new Counter({
    name: "twotier_requests_total",
    help: "Finished requests. RPC outcomes are given as the status that REST would have.",
    labelNames: ["route", "method", "status", "reason"],
    registers: [registry],
    collect() {
      for (const methods of routes.values())
        for (const { labels, successes } of methods.values()) {
          for (const [status, count] of successes)
            this.inc({ ...labels, status, reason: "" }, count);
          successes.clear();
        }
    },
  });
  const duration = new Histogram({
    name: "twotier_request_duration_seconds",
    help: "Time from a request's headers to the end of its reply; streams are left out.",
    labelNames: ["route", "method"],
    buckets: SECONDS,
    registers: [registry],
  });

  function seriesOf(route: string, method: string): RouteSeries {
    const known = routes.get(route)?.get(method);
    if (known !== undefined) return known;
    const series: RouteSeries = {
      labels: { route, method },
      successes: new Map(),
      duration: undefined,
      ownReasons: new Set(),
      foreignReasons: new Set(),
    };
    routes.set(route, (routes.get(route) ?? new Map()).set(method, series));
    return series;
  }

  return (exchange) => {
    const series = seriesOf(exchange.route, methodOf(exchange));
    const { labels, successes } = series;
    const { error } = exchange;
    const status = statusOf(exchange);
    if (error === undefined) successes.set(status, (successes.get(status) ?? 0) + 1);
    else requests.inc({ ...labels, status, reason: reasonLabelOf(error, series) });
    if (exchange.streaming !== "none") return;
    series.duration ??= duration.labels(labels);
    series.duration.observe((performance.now() - exchange.startedAt) / 1000);
  };
}

/**
 * A back end or a handler may put an id in each reason. Past a limit, new reasons are counted under
 * their code. Those of other servers have a limit of their own, so they cannot crowd out ours.
 */
function reasonLabelOf({ reason, code, original }: DomainError, series: RouteSeries): string {
  const seen = original === undefined ? series.ownReasons : series.foreignReasons;
  if (seen.size < MAX_REASONS) seen.add(reason);
  return seen.has(reason) ? reason : code.toUpperCase();
}
