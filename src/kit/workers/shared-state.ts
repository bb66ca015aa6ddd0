import { setTimeout as sleep } from "node:timers/promises";
import { createMinuteCounter } from "../core/minute-counter.js";
import { createThrottle } from "../core/throttle.js";
import type { ParentCalls } from "./channel.js";
import type { MetricSnapshot } from "./workers.js";

// If a worker takes longer to answer, its metrics from the last scrape are used.
const METRICS_WAIT_MS = 2000;

/**
 * Creates the rate limits that all workers share. The parent keeps them, so they survive a worker's
 * restart.
 */
export function createSharedLimits(): Pick<ParentCalls, "takeTokens" | "countInMinute"> {
  const throttles = new Map<number, (key: string) => boolean>();
  const count = createMinuteCounter();
  return {
    takeTokens(number, perSecond, keys) {
      const take = throttles.get(number) ?? createThrottle(perSecond);
      throttles.set(number, take);
      return keys.map((key) => take(key));
    },
    // The limiter's results have a toJSON method, so they can be sent to a worker as they are.
    countInMinute: (keys) => Promise.all(keys.map(count)),
  };
}

export interface MetricsGatherer {
  /** Adds a worker's metrics, and returns a function that removes the worker. */
  add(read: () => Promise<MetricSnapshot>): () => void;
  gather(): Promise<MetricSnapshot[]>;
}

export function createMetricsGatherer(): MetricsGatherer {
  const latest = new Map<() => Promise<MetricSnapshot>, MetricSnapshot>();
  // The counters of exited workers are kept, because Prometheus reads a falling total as a reset.
  const totalsOfExitedWorkers: MetricSnapshot[] = [];
  return {
    add(read) {
      latest.set(read, []);
      return () => {
        const totals = latest.get(read)?.filter(({ type }) => type !== "gauge") ?? [];
        if (totals.length > 0) totalsOfExitedWorkers.push(totals);
        latest.delete(read);
      };
    },
    async gather() {
      const refreshed = [...latest.keys()].map(async (read) => {
        const snapshot = await read();
        if (latest.has(read)) latest.set(read, snapshot);
      });
      await Promise.race([
        Promise.all(refreshed),
        sleep(METRICS_WAIT_MS, undefined, { ref: false }),
      ]);
      return [...latest.values(), ...totalsOfExitedWorkers];
    },
  };
}
