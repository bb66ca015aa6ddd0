import cluster from "node:cluster";
import { constants } from "node:os";
import type { AppOptions } from "../kit/app/start-app.js";
import type { Logger } from "../kit/core/logger.js";
import { unwrapOrmError } from "../kit/core/orm-error.js";
import { optionsFromEnvironment } from "./environment.js";
import { tuneHeap } from "./heap.js";

const STOP_SIGNALS = ["SIGTERM", "SIGINT", "SIGHUP"] as const;
// Under npm, one Ctrl-C arrives twice. Signals this close to the first count as the same one.
const SAME_SIGNAL_MS = 1000;

/** Starts a server, and shuts it down gracefully on a signal. A second signal forces the exit. */
export async function runUntilSignal(
  start: (options: AppOptions) => Promise<{ stop(): Promise<void> }>,
  logger?: AppOptions["logger"],
): Promise<void> {
  tuneHeap();
  // The handlers are set before the start, so that an early signal also shuts down gracefully.
  const signalled = firstSignal();
  const options = logger ? { env: process.env, logger } : await optionsFromEnvironment(1);
  logUncaughtErrors(options.logger);
  const announced = signalled.then((signal) => options.logger.info({ signal }, "shutting down"));
  const running = await start(options);
  await announced;
  await running.stop();
}

function firstSignal(): Promise<string> {
  let firstAt: number | undefined;
  return new Promise((resolve) => {
    for (const signal of STOP_SIGNALS) {
      process.on(signal, () => {
        resolve(signal);
        firstAt ??= performance.now();
        // A worker gets the signal from both the terminal and its parent. It exits when the parent does.
        if (cluster.isWorker || performance.now() - firstAt < SAME_SIGNAL_MS) return;
        console.error(`twotier: a second signal (${signal}) ended the shutdown before it was done`);
        process.exit(128 + constants.signals[signal]);
      });
    }
  });
}

/**
 * By default, Node exits on an error in a timer, in an event handler or in a promise that nobody
 * awaits. One request's bug would then fail every other request that the process is serving.
 */
function logUncaughtErrors(logger: Logger): void {
  // Node also raises unhandled rejections as this event.
  process.on("uncaughtException", (error, origin) => {
    logger.error({ err: unwrapOrmError(error), origin }, "uncaught error");
  });
}
