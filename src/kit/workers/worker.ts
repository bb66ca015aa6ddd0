import cluster from "node:cluster";
import { createBatcher } from "../core/batcher.js";
import { openChannel, type ParentCalls, type WorkerCalls } from "./channel.js";
import type { WorkerLink } from "./workers.js";

/** The parent tells a worker its place in this variable, as `index/count`. */
export const PLACE_VARIABLE = "TWOTIER_WORKER";

// One message for all the requests of an event-loop turn.
const MAX_BATCH = 1000;

export interface Parent {
  readonly link: WorkerLink;
  /** Has the parent say why the start failed, so that it is said once. */
  reportFailure(report: string): Promise<void>;
}

/** This process's way to its parent, if it is a worker. Node ends a worker whose parent has died. */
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
      // Every worker runs the same code, so their nth throttles are the same one.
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
