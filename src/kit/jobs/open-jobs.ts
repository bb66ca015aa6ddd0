import { create, type DescMethod, type DescService } from "@bufbuild/protobuf";
import { operationOf, type StreamOperation } from "../core/api.js";
import { StartupError } from "../core/errors.js";
import { readSettings } from "../core/settings.js";
import { textField } from "../rest/routes/fields.js";
import { rpcNameOf } from "../rest/routes/route.js";
import type { Workers } from "../workers/workers.js";
import { createAttempts, describe } from "./attempts.js";
import { createEngine } from "./engine.js";
import { type FeedEvent, type Follower, startFollowers } from "./follower.js";
import type { JobAttempt, JobOptions, Jobs, RunJobs } from "./jobs.js";
import { parseCron, type Schedule, startSchedules } from "./schedules.js";
import { JOBS } from "./schema.js";
import { jobSettings } from "./settings.js";
import { createJobStore, type NewJob, type Payload } from "./store.js";
import { encodeCall, type JobTarget, REMOTE_TASK, standInFor, targetOf } from "./targets.js";
import { startUpkeep } from "./upkeep.js";
import type { JobWiring } from "./wiring.js";

const DEFAULT_ATTEMPTS = 25;
// The engine counts attempts in a smallint.
const MAX_ATTEMPTS = 32_767;
const SHORTEN_WAITS = `
  SELECT ${JOBS}.reschedule_jobs(ARRAY[id], run_at - $1 * interval '1 millisecond') FROM ${JOBS}.jobs`;

export interface OpenJobsOptions extends Omit<JobWiring, "store" | "principal"> {
  readonly name: string;
  readonly service: DescService;
  readonly env: NodeJS.ProcessEnv;
  readonly workers: Workers;
  /** If set, jobs run only when a test calls `runJobs`. */
  readonly isManual: boolean | undefined;
  client(service: DescService): object;
}

export interface JobRunner {
  readonly jobs: Jobs;
  readonly runJobs: RunJobs;
  /** Starts running jobs. `api` holds the service's handlers, with its validation and middleware. */
  start(api: object): Promise<void>;
  /** Waits for the running jobs. It may be called more than once. */
  stop(): Promise<unknown>;
}

/** Creates a service's `jobs`. Nothing runs until `start` is called. */
export function openJobs(options: OpenJobsOptions): JobRunner {
  const { service, database, logger, metrics, tracer, workers, client } = options;
  const store = createJobStore(options.name);
  const wiring = { database, store, logger, metrics, tracer, principal: `job:${options.name}` };
  const ownMethods = service.methods.filter(({ methodKind }) => methodKind === "unary");
  const tasks = [...ownMethods.map(({ name }) => name), REMOTE_TASK];
  const isOwn = (method: DescMethod): boolean => method.parent.typeName === service.typeName;
  const targets = new Map<string, JobTarget>();
  const schedules: Schedule[] = [];
  const followers: Follower[] = [];
  const stops: (() => Promise<void>)[] = [];
  let api: object | undefined;
  let stopped: Promise<unknown> | undefined;
  let attemptsInTest: JobAttempt[] | undefined;

  function targetNamed(fullName: string): JobTarget {
    let target = targets.get(fullName);
    if (target === undefined) {
      const method = standInFor(fullName);
      target = targetOf(client(method.parent), method);
      targets.set(fullName, target);
    }
    return target;
  }

  const attempt = createAttempts(wiring, targetNamed);
  const engine = createEngine({
    ...wiring,
    tasks,
    concurrency: workers.share(readSettings(jobSettings, options.env).JOB_CONCURRENCY),
    async run(job) {
      const error = await attempt(job);
      attemptsInTest?.push({ method: (job.payload as Payload).method, error });
      if (error !== undefined) throw new Error(describe(error));
    },
  });

  function newJob(method: DescMethod, request: object, given: JobOptions = {}): NewJob {
    const { key, delayMs, maxAttempts = DEFAULT_ATTEMPTS } = checked(given);
    const payload = { ...encodeCall(method, request), maxAttempts, trace: tracer?.headers() };
    // This throws if no setting says where the other service is.
    if (!isOwn(method)) targetNamed(payload.method);
    return { task: isOwn(method) ? method.name : REMOTE_TASK, payload, key, delayMs };
  }

  function checkName(kind: string, name: string, others: readonly { name: string }[]): void {
    if (api !== undefined) throw new StartupError(`jobs.${kind} can only be called in create`);
    if (others.some((other) => other.name === name))
      throw new StartupError(`jobs.${kind} was called twice with the name ${name}`);
  }

  const jobs: Jobs = {
    async add(method, request, given = {}) {
      const job = newJob(method, request, given);
      if (given.transaction !== undefined) await store.add(given.transaction, job);
      else await database.transaction((transaction) => store.add(transaction, job));
      engine.expectJob();
    },
    schedule(name, cron, method, request) {
      checkName("schedule", name, schedules);
      // A mistake in the method or the request stops the start, instead of every tick.
      newJob(method, request);
      schedules.push({
        name,
        isTick: parseCron(name, cron),
        addJob: (transaction) => jobs.add(method, request, { transaction }),
      });
    },
    follow(name, method, handlers) {
      checkName("follow", name, followers);
      const hasTokens = [method.input, method.output].every((m) => textField(m, "resume_token"));
      if (method.methodKind !== "server_streaming" || !hasTokens) {
        const needs = "a server stream whose request and reply have a string resume_token";
        throw new StartupError(`${rpcNameOf(method)} cannot be followed: it must be ${needs}`);
      }
      const remote = isOwn(method) ? undefined : client(method.parent);
      followers.push({
        name,
        handlers: handlers as unknown as Follower["handlers"],
        open(resumeToken, context) {
          const stream = operationOf<StreamOperation>(remote ?? (api as object), method);
          return stream(create(method.input, { resumeToken }), context) as AsyncIterable<FeedEvent>;
        },
      });
    },
  };

  return {
    jobs,
    async start(ownApi) {
      api = ownApi;
      for (const method of ownMethods) targets.set(rpcNameOf(method), targetOf(ownApi, method));
      stops.push(...(await startFollowers(wiring, followers)));
      if (options.isManual) return;
      engine.start();
      // Only the first worker runs the upkeep and the schedules. The parent restarts it if it dies.
      if (workers.index !== 0) return;
      stops.push(startUpkeep(wiring, tasks));
      if (schedules.length > 0) stops.push(startSchedules(wiring, schedules));
    },
    async runJobs({ schedule: name, aheadMs } = {}) {
      if (aheadMs !== undefined) await store.query(database, SHORTEN_WAITS, [aheadMs]);
      if (name !== undefined) {
        const schedule = schedules.find((each) => each.name === name);
        if (schedule === undefined) throw new Error(`there is no schedule named ${name}`);
        await database.transaction(schedule.addJob);
      }
      const attempts: JobAttempt[] = [];
      attemptsInTest = attempts;
      await engine.runDue();
      return attempts;
    },
    stop() {
      stopped ??= Promise.all([engine.stop(), ...stops.map((stop) => stop())]);
      return stopped;
    },
  };
}

function checked(options: JobOptions): JobOptions {
  const { key, delayMs = 0, maxAttempts = 1 } = options;
  if (key !== undefined && !/^[^\0]{1,512}$/u.test(key))
    throw new RangeError("a job's key takes 1 to 512 characters, and no NUL");
  if (!Number.isFinite(delayMs)) throw new RangeError("a job's delayMs takes a finite number");
  if (!Number.isInteger(maxAttempts) || maxAttempts < 1 || maxAttempts > MAX_ATTEMPTS)
    throw new RangeError(`a job's maxAttempts takes a whole number from 1 to ${MAX_ATTEMPTS}`);
  return options;
}
