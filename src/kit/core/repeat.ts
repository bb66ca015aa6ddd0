import { toDomainError } from "./error-mapping.js";
import { causeOf, StartupError } from "./errors.js";
import type { Logger } from "./logger.js";
import { unwrapOrmError } from "./orm-error.js";

export interface RepeatOptions {
  /** Names the work in the log, as in "<name> failed". */
  readonly name: string;
  /** The pause before the first run, and between the end of one run and the start of the next. */
  readonly everyMs: number;
  readonly logger: Logger;
  /** `signal` is aborted when the work is stopped, so that a long run can end early. */
  run(signal: AbortSignal): Promise<unknown>;
}

// A run gets as long to finish as a request does.
const STOP_LIMIT_MS = 30_000;

/**
 * Runs work in the background in this process, one run at a time. For work that must run once
 * across all replicas, use `jobs.schedule` instead.
 *
 * A failed run does not stop the next one. An outage is logged once as a warning, and any other
 * error is logged once as a bug, with its stack.
 *
 * Returns a function that stops the work and waits up to 30 s for the current run. Pass it to
 * `onStop`. A run may call it too, but must not await it, since it would wait for itself.
 */
export function repeat({ name, everyMs, logger, run }: RepeatOptions): () => Promise<void> {
  const stopping = new AbortController();
  let running: Promise<void> | undefined;
  let lastFailure: string | undefined;

  async function runOnce(): Promise<void> {
    try {
      await run(stopping.signal);
      lastFailure = undefined;
    } catch (error) {
      report(error);
    }
    if (!stopping.signal.aborted) timer.refresh();
  }

  function report(error: unknown): void {
    const isAborted = error instanceof Error && error.name === "AbortError";
    if (stopping.signal.aborted && isAborted) return;
    // One outage shows many causes in turn, so all of them count as the same failure.
    const failure = isOutage(error) ? "outage" : causeOf(error);
    if (failure === lastFailure) return;
    lastFailure = failure;
    if (failure === "outage") logger.warn({ cause: causeOf(error) }, `${name} failed`);
    else logger.error({ err: unwrapOrmError(error) }, `${name} failed`);
  }

  const timer = setTimeout(() => {
    running = runOnce();
  }, everyMs).unref();

  return () => {
    stopping.abort();
    clearTimeout(timer);
    return new Promise((resolve) => {
      const limit = setTimeout(() => {
        logger.warn({ waited_ms: STOP_LIMIT_MS }, `${name} is still running, and is abandoned`);
        resolve();
      }, STOP_LIMIT_MS);
      void Promise.resolve(running).then(() => resolve(clearTimeout(limit)));
    });
  };
}

/** Whether the fault lies outside the code: in a server, the network, a file or a setting. */
function isOutage(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  if (error instanceof StartupError || "syscall" in error) return true;
  if (error instanceof AggregateError) return isOutage(error.errors[0]);
  return toDomainError(error).httpStatus !== 500 || isOutage(error.cause);
}
