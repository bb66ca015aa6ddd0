import type { Logger } from "../core/logger.js";
import type { Tracer } from "../core/tracer.js";
import type { Database } from "../postgres/database.js";
import type { ServiceMetrics } from "../telemetry/metrics.js";
import type { JobStore } from "./store.js";

/** What the parts of one service's jobs share. */
export interface JobWiring {
  readonly database: Database;
  readonly store: JobStore;
  readonly logger: Logger;
  readonly metrics: ServiceMetrics;
  readonly tracer: Tracer | undefined;
  /** The principal of the calls that jobs and followers make. */
  readonly principal: string;
}
