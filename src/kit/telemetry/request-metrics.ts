import { Counter, Histogram, type Registry } from "prom-client";
import type { DomainError } from "../core/errors.js";
import type { Exchange } from "../http/exchange.js";
import { methodOf, statusOf } from "./labels.js";

const SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];
const MAX_REASONS = 32;

/** Registers the two metrics of requests, and gives the function that counts one. */
export function createRequestMetrics(registry: Registry): (exchange: Exchange) => void {
  const requests = new Counter({
    name: "twotier_requests_total",
    help: "Finished requests. RPC outcomes are given as the status that REST would have.",
    labelNames: ["route", "method", "status", "reason"],
    registers: [registry],
  });
  const duration = new Histogram({
    name: "twotier_request_duration_seconds",
    help: "Time from a request's headers to the end of its reply; streams are left out.",
    labelNames: ["route", "method"],
    buckets: SECONDS,
    registers: [registry],
  });
  const reasons = new Map<string, Set<string>>();

  /**
   * A back end or a handler may put an id in each reason. Past a limit, a route's new reasons are
   * counted under their code. Those of other servers have their own limit, and cannot crowd out ours.
   */
  function reasonLabelOf({ reason, code, original }: DomainError, route: string): string {
    const key = `${original === undefined ? "own" : "foreign"} ${route}`;
    const seen = reasons.get(key) ?? new Set();
    if (seen.size < MAX_REASONS) reasons.set(key, seen.add(reason));
    return seen.has(reason) ? reason : code.toUpperCase();
  }

  return (exchange) => {
    const { route, error } = exchange;
    const method = methodOf(exchange);
    const reason = error === undefined ? "" : reasonLabelOf(error, route);
    requests.inc({ route, method, status: statusOf(exchange), reason });
    if (exchange.streaming === "none")
      duration.observe({ route, method }, (performance.now() - exchange.startedAt) / 1000);
  };
}
