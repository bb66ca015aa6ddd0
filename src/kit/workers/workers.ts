import type { Count } from "../core/minute-counter.js";
import { createThrottle } from "../core/throttle.js";

/**
 * Describes the worker processes that serve one port (`WORKERS`, 1 by default). Each worker runs
 * the service's `create`, and has its own memory.
 */
export interface Workers {
  /**
   * This worker's number, from 0. A restarted worker keeps the number of the one that it replaces.
   */
  readonly index: number;
  /** The number of workers. */
  readonly count: number;
  /**
   * Divides a total, such as a pool size, among the workers. Returns this worker's share, which is
   * at least 1.
   */
  share(total: number): number;
  /**
   * Creates a rate limit that all workers share, and returns a function that says whether one more
   * use of a key is allowed. Each key gets `perSecond` uses a second, and 0 means no limit. Every
   * worker must create its throttles in the same order.
   */
  throttle(perSecond: number): (key: string) => boolean | Promise<boolean>;
}

/**
 * What the kit and the gateway need from the other workers. A single process has none of the
 * optional members.
 */
export interface WorkerLink extends Workers {
  /** Counts a request in a window that all workers share. */
  readonly countInMinute?: (key: string) => Promise<Count>;
  /** Registers this worker's metrics, and returns a function that collects those of all workers. */
  shareMetrics?(own: () => Promise<MetricSnapshot>): () => Promise<MetricSnapshot[]>;
  /** Resolves once every worker can serve, so that the first connections do not all go to one. */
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
