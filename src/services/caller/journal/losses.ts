import type { Logger } from "../../../kit/index.js";

const REPORT_EVERY_MS = 1000;

export interface Losses {
  add(records: number, cause: string): void;
  /** Logs what has not been logged yet. */
  report(): void;
  total(): number;
}

/**
 * Counts and logs lost records. It logs at most one line a second, with the number lost since the
 * last line.
 */
export function createLosses(logger: Logger): Losses {
  let total = 0;
  let unreported = 0;
  let lastCause = "";
  let reportedAtMs = Number.NEGATIVE_INFINITY;

  function report(): void {
    if (unreported === 0) return;
    logger.error(
      { dropped: unreported, dropped_total: total, cause: lastCause },
      "call log records were dropped",
    );
    unreported = 0;
    reportedAtMs = performance.now();
  }

  return {
    add(records, cause) {
      if (records <= 0) return;
      total += records;
      unreported += records;
      lastCause = cause;
      if (performance.now() - reportedAtMs >= REPORT_EVERY_MS) report();
    },
    report,
    total: () => total,
  };
}
