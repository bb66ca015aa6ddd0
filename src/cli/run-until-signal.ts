import type { AppOptions } from "../kit/app/start-app.js";
import { optionsFromEnvironment } from "./environment.js";
import { tuneHeap } from "./heap.js";

/** Starts a server, and stops it in order when the process is told to end. */
export async function runUntilSignal(
  start: (options: AppOptions) => Promise<{ stop(): Promise<void> }>,
): Promise<void> {
  tuneHeap();
  // Set before the start, so that an early signal stops in order too. Repeats are ignored: under
  // npm, one Ctrl-C arrives twice.
  const signalled = new Promise<string>((resolve) => {
    for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"]) process.on(signal, () => resolve(signal));
  });
  const options = await optionsFromEnvironment(1);
  const running = await start(options);
  options.logger.info({ signal: await signalled }, "shutting down");
  await running.stop();
}
