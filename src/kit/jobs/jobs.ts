import type {
  DescMessage,
  DescMethodServerStreaming,
  DescMethodUnary,
  MessageInitShape,
  MessageShape,
} from "@bufbuild/protobuf";
import type { RequestContext } from "../core/context.js";
import type { DomainError } from "../core/errors.js";
import type { Queryable, Transaction } from "../postgres/database.js";

/**
 * A job is an RPC that is made later, and retried until it succeeds. Its method can be this
 * service's or another's. It runs with the principal `job:<service name>`, and has no `auth`.
 */
export interface Jobs {
  /**
   * Stores a job, which runs at least once. An attempt may take 30 s. An empty `request_id` gets a
   * value that is the same for every attempt. It throws if the method streams, if the request is
   * over 1 MiB, or if no setting gives the other service's URL.
   */
  add<Input extends DescMessage>(
    method: DescMethodUnary<Input>,
    request: MessageInitShape<Input>,
    options?: JobOptions,
  ): Promise<void>;
  /**
   * Adds one job for each tick of a five-field cron expression in UTC, however many replicas run.
   * Ticks that are missed in an outage become one job. Call it in `create`. Its position is stored
   * under the name, so do not change that.
   */
  schedule<Input extends DescMessage>(
    name: string,
    cron: string,
    method: DescMethodUnary<Input>,
    request: MessageInitShape<Input>,
  ): void;
  /**
   * Reads a stream whose request and events have a `resume_token`, on one replica at a time. The
   * position is stored under the name. Call it in `create`.
   */
  follow<Output extends DescMessage>(
    name: string,
    method: DescMethodServerStreaming<DescMessage, Output>,
    handlers: FollowHandlers<MessageShape<Output>>,
  ): void;
}

export interface JobOptions {
  /** The job exists only if this transaction commits. Always pass it when you are in one. */
  readonly transaction?: Queryable;
  /** How long the job waits before its first attempt. Default 0. */
  readonly delayMs?: number;
  /** Replaces the service's waiting job that has the same key. Up to 512 characters. */
  readonly key?: string;
  /** The job fails after this many attempts. The default is 25, which takes about four days. */
  readonly maxAttempts?: number;
}

export interface FollowHandlers<Event> {
  /**
   * Handles each message in order, including checkpoints. The transaction also stores the event's
   * token, so its writes happen exactly once. The transaction is rolled back and the event is retried
   * if this throws, takes more than 30 s, or is still running at a shutdown.
   */
  onEvent(event: Event, transaction: Transaction, context: RequestContext): unknown;
  /**
   * Catches up after events were missed: the token has expired, or the stream could not be opened
   * at the service's first start. The new stream is already open. It may take 10 minutes. A gap is
   * logged as a warning, with or without this handler.
   */
  onGap?(transaction: Transaction, context: RequestContext): unknown;
}

/** One attempt of a job, as a test sees it. */
export interface JobAttempt {
  /** Such as `alerts.v1.AlertService/Notify`. */
  readonly method: string;
  /** Undefined if it succeeded. */
  readonly error?: DomainError;
}

/**
 * Runs the jobs that are due, and those that they add, one at a time. `schedule` first adds one
 * tick of that schedule, and `aheadMs` first shortens every job's wait by that much.
 */
export type RunJobs = (options?: {
  readonly schedule?: string;
  readonly aheadMs?: number;
}) => Promise<JobAttempt[]>;
