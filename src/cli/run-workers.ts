import { inspect } from "node:util";
import { appSettings } from "../kit/app/settings.js";
import type { AppOptions, RunningApp } from "../kit/app/start-app.js";
import { StartupError } from "../kit/core/errors.js";
import { readSettings } from "../kit/core/settings.js";
import { totalPoolSize } from "../kit/postgres/connection-string/pool-size.js";
import { usableCores } from "../kit/workers/count.js";
import { connectToParent } from "../kit/workers/worker.js";
import { runUntilSignal } from "./run-until-signal.js";

/** Runs an app in as many processes as WORKERS says. Each worker calls this function again. */
export async function runWorkers(
  start: (options: AppOptions) => Promise<RunningApp>,
): Promise<void> {
  const parent = connectToParent();
  if (parent !== undefined) {
    return runUntilSignal((options) =>
      start({ ...options, workers: parent.link }).catch(async (error) => {
        await parent.reportFailure(error instanceof StartupError ? error.message : inspect(error));
        process.exit(1);
      }),
    );
  }
  return runUntilSignal(async (options) => {
    const count = workerCountOf(options.env);
    if (count === 1) return start(options);
    return (await import("../kit/workers/parent.js")).startWorkers(count, options.logger);
  });
}

/** Workers share the pool, and each needs a connection of its own. */
function workerCountOf(env: NodeJS.ProcessEnv): number {
  const { WORKERS, DATABASE_URL, DATABASE_POOL_SIZE } = readSettings(appSettings, env);
  if (WORKERS === 1) return 1;
  const most =
    DATABASE_URL === undefined
      ? Number.POSITIVE_INFINITY
      : totalPoolSize(DATABASE_URL, DATABASE_POOL_SIZE, env);
  if (WORKERS === "auto") return Math.min(usableCores(), most);
  if (WORKERS <= most) return WORKERS;
  throw new StartupError(
    `WORKERS takes at most ${most}, the connections that they share (DATABASE_POOL_SIZE, or pool_max_conns in DATABASE_URL)`,
  );
}
