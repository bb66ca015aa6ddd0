import cluster from "node:cluster";
import { createBatcher } from "../core/batcher.js";
import { openChannel, type ParentCalls, type WorkerCalls } from "./channel.js";
import type { WorkerLink } from "./workers.js";

/** The parent passes `index/count` to each worker in this environment variable. */
export const PLACE_VARIABLE = "TWOTIER_WORKER";

// The requests of one event-loop turn are batched into one message, up to this many.
const MAX_BATCH = 1000;

export interface Parent {
  readonly link: WorkerLink;
  /** Sends a startup error to the parent, which prints it once for all workers. */
  reportFailure(report: string): Promise<void>;
}

/**
 * Returns the link to the parent, or undefined if this process is not a worker. Node ends a worker
 * whose parent has died.
 */
export function connectToParent(): Parent | undefined {
  const [index, count] = process.env[PLACE_VARIABLE]?.split("/").map(Number) ?? [];
  if (!cluster.isWorker || index === undefined || count === undefined) return undefined;
  const calls: WorkerCalls = { metrics: async () => [] };
  const ask = openChannel<ParentCalls>(process, calls);
  let throttles = 0;

  const link: WorkerLink = {
    index,
    count,
    share: (total) => Math.max(1, Math.floor(total / count) + (index < total % count ? 1 : 0)),
    throttle(perSecond) {
      if (perSecond === 0) return () => true;
      // Every worker runs the same code, so the order of creation identifies a throttle.
      const number = throttles++;
      return createBatcher({
        maxSize: MAX_BATCH,
        run: (keys: string[]) => ask("takeTokens", number, perSecond, keys),
      });
    },
    countInMinute: createBatcher({
      maxSize: MAX_BATCH,
      run: (keys: string[]) => ask("countInMinute", keys),
    }),
    shareMetrics(own) {
      calls.metrics = own;
      return () => ask("gatherMetrics");
    },
    allStarted: () => ask("allStarted"),
  };
  return { link, reportFailure: (report) => ask("failed", report) };
}
