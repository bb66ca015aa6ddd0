import { causeOf } from "./errors.js";
import type { Logger } from "./logger.js";

export interface Chore {
  /** Begins the warning that is logged when the work starts to fail. */
  readonly name: string;
  readonly everyMs: number;
  readonly logger: Logger;
  run(): Promise<unknown>;
}

/** Runs work in the background, one run at a time, until the result is called. */
export function repeat({ name, everyMs, logger, run }: Chore): () => void {
  let failing = false;
  let stopped = false;
  const timer = setTimeout(async () => {
    try {
      await run();
      failing = false;
    } catch (error) {
      if (!failing && !stopped) logger.warn({ cause: causeOf(error) }, `${name} failed`);
      failing = true;
    }
    if (!stopped) timer.refresh();
  }, everyMs).unref();
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}
