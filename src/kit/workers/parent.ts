import cluster, { type Worker } from "node:cluster";
import { StartupError } from "../core/errors.js";
import type { Logger } from "../core/logger.js";
import { openChannel, type ParentCalls, type WorkerCalls } from "./channel.js";
import { closeUntakenConnections } from "./handoff.js";
import { createMetricsGatherer, createSharedLimits } from "./shared-state.js";
import { PLACE_VARIABLE } from "./worker.js";

// A worker that keeps crashing is restarted at most this often.
const RESTART_SPACING_MS = 1000;

/**
 * Runs the current command in `count` worker processes, and hands them new connections round-robin.
 * Resolves when all of them listen, and throws if one fails before that. A worker that dies later
 * is restarted.
 */
export async function startWorkers(
  count: number,
  logger: Logger,
): Promise<{ stop(): Promise<void> }> {
  cluster.schedulingPolicy = cluster.SCHED_RR;
  // By default, Node 24 uses over 100 MB more in each worker for its young generation.
  if (!/max.semi.space.size/.test(`${process.env.NODE_OPTIONS} ${process.execArgv}`))
    cluster.setupPrimary({ execArgv: [...process.execArgv, "--max-semi-space-size=16"] });
  const limits = createSharedLimits();
  const metrics = createMetricsGatherer();
  const exits = new Map<Worker, Promise<void>>();
  let state: "starting" | "serving" | "stopping" = "starting";
  const wired = countdown(count);
  const listening = countdown(count);

  function start(index: number): void {
    if (state === "stopping") return;
    const startedAt = performance.now();
    const worker = cluster.fork({ [PLACE_VARIABLE]: `${index}/${count}` });
    closeUntakenConnections(worker);
    let failure: string | undefined;
    const calls: ParentCalls = {
      ...limits,
      gatherMetrics: metrics.gather,
      allStarted() {
        worker.once("listening", listening.step);
        wired.step();
        return wired.done;
      },
      failed(report) {
        failure = report;
      },
    };
    const ask = openChannel<WorkerCalls>(worker, calls);
    const forgetMetrics = metrics.add(() => ask("metrics"));
    // Sending to a worker that has just died fails. The exit handler below reports its death.
    worker.on("error", () => {});

    const exited = new Promise<string>((resolve) =>
      worker.once("exit", (code, signal) => resolve(signal ?? `exit status ${code}`)),
    ).then((how) => {
      exits.delete(worker);
      forgetMetrics();
      if (state === "starting")
        listening.fail(new StartupError(failure ?? `a worker ended with ${how}`));
      if (state !== "serving") return;
      logger.error({ worker: index, cause: failure ?? how }, "a worker ended, and is replaced");
      setTimeout(start, Math.max(0, startedAt + RESTART_SPACING_MS - performance.now()), index);
    });
    exits.set(worker, exited);
  }

  async function stop(signal: NodeJS.Signals): Promise<void> {
    state = "stopping";
    for (const worker of exits.keys()) worker.process.kill(signal);
    await Promise.all(exits.values());
  }

  for (let index = 0; index < count; index++) start(index);
  await listening.done.catch(async (error) => {
    await stop("SIGKILL");
    throw error;
  });
  state = "serving";
  return { stop: () => stop("SIGTERM") };
}

interface Countdown {
  readonly done: Promise<void>;
  step(): void;
  fail(error: Error): void;
}

function countdown(steps: number): Countdown {
  let left = steps;
  let step = (): void => {};
  let fail = (_error: Error): void => {};
  const done = new Promise<void>((resolve, reject) => {
    step = () => void (--left === 0 && resolve());
    fail = reject;
  });
  return { done, step, fail };
}
