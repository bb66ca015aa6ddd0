import { Counter, type Histogram, type Registry } from "prom-client";
import type { DomainError } from "../core/errors.js";
import type { Exchange } from "../http/exchange.js";
import { methodOf, statusOf } from "./labels.js";

const BUCKET_SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];
const DURATION = "twotier_request_duration_seconds";
const MAX_REASONS = 32;

/** What has been counted for one route and HTTP method. */
interface Tally {
  readonly route: string;
  readonly method: string;
  readonly outcomes: { readonly status: number; readonly reason: string; count: number }[];
  /** Each bucket counts the requests that took at most its time. */
  readonly buckets: { readonly le: number; count: number }[];
  timedCount: number;
  totalSeconds: number;
}

/**
 * Registers the two request metrics, and returns the function that counts a request. prom-client
 * would check and hash the labels for every request, so we count here and give it only the totals.
 */
export function createRequestMetrics(registry: Registry): (exchange: Exchange) => void {
  const talliesByRoute = new Map<string, Tally[]>();
  const reasons = new Map<string, Set<string>>();
  const allTallies = (): Tally[] => [...talliesByRoute.values()].flat();
  registry.registerMetric(requestCounter(allTallies));
  registry.registerMetric(durationHistogram(allTallies));

  function tallyOf(route: string, method: string): Tally {
    const tallies = talliesByRoute.get(route) ?? [];
    let tally = tallies.find((one) => one.method === method);
    if (tally === undefined) {
      const buckets = BUCKET_SECONDS.map((le) => ({ le, count: 0 }));
      tally = { route, method, outcomes: [], buckets, timedCount: 0, totalSeconds: 0 };
      talliesByRoute.set(route, [...tallies, tally]);
    }
    return tally;
  }

  /**
   * A back end or a handler may put an id in each reason, which would create endless series. Past a
   * limit, a route's new reasons are counted under their code. Other servers' reasons have a limit
   * of their own, so that they cannot crowd out ours.
   */
  function reasonLabelOf({ reason, code, original }: DomainError, route: string): string {
    const key = `${original === undefined ? "own" : "foreign"} ${route}`;
    const seen = reasons.get(key) ?? new Set();
    if (seen.size < MAX_REASONS) reasons.set(key, seen.add(reason));
    return seen.has(reason) ? reason : code.toUpperCase();
  }

  return (exchange) => {
    const { route, error } = exchange;
    const tally = tallyOf(route, methodOf(exchange));
    const status = statusOf(exchange);
    const reason = error === undefined ? "" : reasonLabelOf(error, route);
    const outcome = tally.outcomes.find((one) => one.status === status && one.reason === reason);
    if (outcome === undefined) tally.outcomes.push({ status, reason, count: 1 });
    else outcome.count++;

    if (exchange.streaming !== "none") return;
    const seconds = (performance.now() - exchange.startedAt) / 1000;
    for (const bucket of tally.buckets) if (seconds <= bucket.le) bucket.count++;
    tally.timedCount++;
    tally.totalSeconds += seconds;
  };
}

function requestCounter(tallies: () => Tally[]): Counter {
  return new Counter({
    name: "twotier_requests_total",
    help: "Finished requests. RPC outcomes are given as the status that REST would have.",
    labelNames: ["route", "method", "status", "reason"],
    registers: [],
    collect() {
      this.reset();
      for (const { route, method, outcomes } of tallies())
        for (const { status, reason, count } of outcomes)
          this.inc({ route, method, status, reason }, count);
    },
  });
}

/** prom-client's Histogram cannot be given totals. A registry needs only a metric's `get`. */
function durationHistogram(tallies: () => Tally[]): Histogram {
  const description = {
    name: DURATION,
    help: "Time from a request's headers to the end of its reply; streams are left out.",
    type: "histogram",
    aggregator: "sum",
  };
  function valuesOf({ route, method, buckets, timedCount, totalSeconds }: Tally): object[] {
    if (timedCount === 0) return [];
    const series = (suffix: string, value: number, bound: object = {}): object => ({
      metricName: `${DURATION}_${suffix}`,
      labels: { ...bound, route, method },
      value,
    });
    return [
      ...buckets.map(({ le, count }) => series("bucket", count, { le })),
      series("bucket", timedCount, { le: "+Inf" }),
      series("sum", totalSeconds),
      series("count", timedCount),
    ];
  }
  const get = async (): Promise<object> => ({
    ...description,
    values: tallies().flatMap(valuesOf),
  });
  return { ...description, get, reset() {} } as unknown as Histogram;
}
