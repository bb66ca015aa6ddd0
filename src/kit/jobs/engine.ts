import { setTimeout as sleep } from "node:timers/promises";
import { ROOT_CONTEXT, context as traceContext } from "@opentelemetry/api";
import {
  Logger as EngineLogger,
  type Job,
  runTaskList,
  runTaskListOnce,
  type TaskList,
  type WorkerPool,
} from "graphile-worker";
import type pg from "pg";
import { causeOf } from "../core/errors.js";
import type { Logger } from "../core/logger.js";
import { asStatementError, type Database } from "../postgres/database.js";
import type { JobStore } from "./store.js";

const FASTEST_POLL_MS = 5;
const SLOWEST_POLL_MS = 500;
const RETRY_MS = 500;
const HOUR_MS = 3_600_000;

export interface EngineOptions {
  readonly database: Database;
  readonly store: JobStore;
  readonly logger: Logger;
  readonly tasks: readonly string[];
  readonly concurrency: number;
  /** Makes one attempt. If it throws, the engine retries the job with backoff. */
  run(job: Job): Promise<void>;
}

export interface Engine {
  start(): void;
  /** Polls faster for a while, because a job was added. Its transaction may still be open. */
  expectJob(): void;
  /** Runs the due jobs one at a time. Tests call this instead of `start`. */
  runDue(): Promise<void>;
  /** Takes no more jobs, and waits until the outcomes of the running ones are stored. */
  stop(): Promise<void>;
}

/**
 * Runs graphile-worker, called the engine here, on the service's own pool.
 * It polls instead of using LISTEN, which holds a
 * connection and does not work behind PgBouncer. A process polls fast after it has added a job.
 */
export function createEngine(options: EngineOptions): Engine {
  const { database, store, logger, concurrency } = options;
  let isStopping = false;
  const pending = new Set<Promise<unknown>>();
  let workers: WorkerPool | undefined;
  let timer: NodeJS.Timeout | undefined;
  let pollAt = 0;
  let addedAt = Number.NEGATIVE_INFINITY;
  let lastCause: string | undefined;

  /**
   * Retries until it works or the engine stops, and never throws. The engine does not await the
   * statement that stores an outcome, so its failure would be an unhandled rejection.
   */
  async function withRetries<Result>(attempt: () => Promise<Result>): Promise<Result | undefined> {
    for (;;) {
      try {
        return await attempt();
      } catch (error) {
        if (asStatementError(error) !== undefined && causeOf(error) !== lastCause) {
          lastCause = causeOf(error);
          logger.error({ cause: lastCause }, "the job tables cannot be used");
        }
        if (isStopping) return undefined;
        await sleep(RETRY_MS);
      }
    }
  }

  const client = {
    async query({ text, values, name }: pg.QueryConfig) {
      const statement = withRetries(() => database.query(text, values, { prepare: Boolean(name) }));
      pending.add(statement);
      const rows = (await statement) ?? [];
      pending.delete(statement);
      return { rows };
    },
    release() {},
  } as unknown as pg.PoolClient;
  // The engine passes a callback to get its LISTEN connection. That callback is never called.
  const pool = { connect: async () => client } as unknown as pg.Pool;

  const tasks: TaskList = {};
  for (const name of options.tasks)
    tasks[name] = (_payload, { job }) => {
      // Each worker that finds a job wakes the next one.
      wakeWorker();
      return options.run(job);
    };

  const engineOptionsFor = (schema: string) => ({
    schema,
    // The engine would poll once for each idle worker, so `planPoll` wakes a single one instead.
    pollInterval: HOUR_MS,
    noHandleSignals: true,
    logger: new EngineLogger(() => () => {}),
  });

  function wakeWorker(): void {
    if (!isStopping) workers?.nudge(1);
  }

  /** Sets the timer for the next poll. The pause grows from 5 to 500 ms after a job is added. */
  function planPoll(): void {
    const now = performance.now();
    const pauseMs = Math.min(Math.max((now - addedAt) / 2, FASTEST_POLL_MS), SLOWEST_POLL_MS);
    if (isStopping || (timer !== undefined && pollAt <= now + pauseMs)) return;
    clearTimeout(timer);
    pollAt = now + pauseMs;
    timer = setTimeout(() => {
      timer = undefined;
      wakeWorker();
      planPoll();
    }, pauseMs);
  }

  async function untilStored(): Promise<void> {
    while (pending.size > 0) await Promise.all(pending);
  }

  return {
    async start() {
      const schema = await withRetries(() => store.schemaName(database));
      if (schema === undefined || isStopping) return;
      workers = runTaskList({ ...engineOptionsFor(schema), concurrency }, tasks, pool);
      planPoll();
    },
    expectJob() {
      addedAt = performance.now();
      // Otherwise every later poll would be traced as a part of the request that added the job.
      if (workers !== undefined) traceContext.with(ROOT_CONTEXT, planPoll);
    },
    async runDue() {
      await runTaskListOnce(engineOptionsFor(await store.schemaName(database)), tasks, client);
      await untilStored();
    },
    async stop() {
      isStopping = true;
      clearTimeout(timer);
      await workers?.gracefulShutdown();
      await untilStored();
    },
  };
}
