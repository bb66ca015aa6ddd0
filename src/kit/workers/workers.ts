import type { Count } from "../core/minute-counter.js";
import { createThrottle } from "../core/throttle.js";

/** This process's place among those that serve one port. */
export interface Workers {
  /** From 0. A worker that replaces a dead one has its index. */
  readonly index: number;
  readonly count: number;
  /** This worker's part of a total that all share, and at least 1. */
  share(total: number): number;
  /** A limit of so many a second for each key, which all workers share. 0 is no limit. */
  throttle(perSecond: number): (key: string) => boolean | Promise<boolean>;
}

/** What the kit and the gateway need of the other workers. A lone process has only the first part. */
export interface WorkerLink extends Workers {
  /** Counts a request in a window that all workers share. */
  readonly countInMinute?: (key: string) => Promise<Count>;
  /** Offers this worker's metrics to the others, and gives the function that collects everyone's. */
  shareMetrics?(own: () => Promise<MetricSnapshot>): () => Promise<MetricSnapshot[]>;
  /** Settles once every worker can serve, so that the first connections do not all go to one. */
  allStarted?(): Promise<void>;
}

/** A registry of prom-client, as JSON. */
export type MetricSnapshot = { readonly type: unknown }[];

export const onlyWorker: WorkerLink = {
  index: 0,
  count: 1,
  share: (total) => total,
  throttle: createThrottle,
};
