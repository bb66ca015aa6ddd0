import { setTimeout as sleep } from "node:timers/promises";
import { createMinuteCounter } from "../core/minute-counter.js";
import { createThrottle } from "../core/throttle.js";
import type { ParentCalls } from "./channel.js";
import type { MetricSnapshot } from "./workers.js";

// A worker that takes longer is shown as it was at the last scrape.
const METRICS_WAIT_MS = 2000;

/** The limits that the parent keeps for all its workers, and that outlive any of them. */
export function createSharedLimits(): Pick<ParentCalls, "takeTokens" | "countInMinute"> {
  const throttles = new Map<number, (key: string) => boolean>();
  const count = createMinuteCounter();
  return {
    takeTokens(number, perSecond, keys) {
      const take = throttles.get(number) ?? createThrottle(perSecond);
      throttles.set(number, take);
      return keys.map((key) => take(key));
    },
    // A result has toJSON, which gives its figures.
    countInMinute: (keys) => Promise.all(keys.map(count)),
  };
}

export interface MetricsGatherer {
  /** Includes a worker until the result is called. */
  add(read: () => Promise<MetricSnapshot>): () => void;
  gather(): Promise<MetricSnapshot[]>;
}

export function createMetricsGatherer(): MetricsGatherer {
  const latest = new Map<() => Promise<MetricSnapshot>, MetricSnapshot>();
  // What dead workers had counted. A total that fell would read as a restart from zero.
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
