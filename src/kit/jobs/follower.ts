import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { SpanKind } from "@opentelemetry/api";
import { Counter } from "prom-client";
import { RequestContext } from "../core/context.js";
import { toDomainError } from "../core/error-mapping.js";
import { canceled } from "../core/errors.js";
import { repeat } from "../core/repeat.js";
import type { Transaction } from "../postgres/database.js";
import { describe } from "./attempts.js";
import type { FollowHandlers } from "./jobs.js";
import { JOBS, LIMIT_IDLE_TRANSACTION } from "./schema.js";
import { ATTEMPT_LIMIT_MS, withTimeLimit } from "./time-limit.js";
import type { JobWiring } from "./wiring.js";

const RETRY_MS = 1000;
const LONGEST_RETRY_MS = 8000;
const RENEW_MS = 5000;
const START_WAIT_MS = 1500;
// Catching up may have to go through a whole table.
const GAP_LIMIT_MS = 600_000;

// The lease only decides which replica reads the stream. If two of them read it at once, ADVANCE
// still lets only one handle each event, because it compares the stored token under a row lock.
const LEASE_END = "now() + interval '15 seconds'";
const CREATE = `
  INSERT INTO ${JOBS}.followers (name, owner, lease_until) SELECT $1, $2, ${LEASE_END}
  WHERE NOT EXISTS (SELECT FROM ${JOBS}.followers WHERE name = $1)
  ON CONFLICT DO NOTHING RETURNING 1`;
const CLAIM = `
  UPDATE ${JOBS}.followers SET owner = $2, lease_until = ${LEASE_END} WHERE name = (
    SELECT name FROM ${JOBS}.followers WHERE name = $1 AND (owner = $2 OR lease_until < now())
    FOR UPDATE SKIP LOCKED)
  RETURNING resume_token`;
const ADVANCE = `
  UPDATE ${JOBS}.followers SET resume_token = $4, lease_until = ${LEASE_END}
  WHERE name = $1 AND owner = $2 AND resume_token = $3
  RETURNING ${LIMIT_IDLE_TRANSACTION}`;
const HAS_TOKEN = `SELECT FROM ${JOBS}.followers WHERE name = $1 AND resume_token <> ''`;
const RELEASE = `UPDATE ${JOBS}.followers SET lease_until = now() WHERE name = $1 AND owner = $2`;

export interface FeedEvent {
  readonly resumeToken: string;
}

export interface Follower {
  readonly name: string;
  readonly handlers: FollowHandlers<FeedEvent>;
  open(resumeToken: string, context: RequestContext): AsyncIterable<FeedEvent>;
}

/**
 * Starts the followers, and returns the functions that stop them. It waits up to 1.5 s for each
 * stream's first token. Otherwise the service could store data and miss the events about it.
 */
export function startFollowers(
  wiring: JobWiring,
  followers: readonly Follower[],
): Promise<(() => Promise<void>)[]> {
  const failures = new Counter({
    name: "twotier_follower_failures_total",
    help: "Times that a follower's stream or handler has failed.",
    labelNames: ["follower"],
    registers: [wiring.metrics.registry],
  });
  return Promise.all(
    followers.map((each) =>
      startFollower(wiring, each, () => failures.inc({ follower: each.name })),
    ),
  );
}

/** Follows one stream whenever this process has its lease. */
async function startFollower(
  { database, store, logger, tracer, principal }: JobWiring,
  { name, handlers, open }: Follower,
  onFailure: () => void,
): Promise<() => Promise<void>> {
  const lease = [name, randomUUID()];
  const stopping = new AbortController();
  const started = new AbortController();
  let context: RequestContext | undefined;
  let failures = 0;

  /** Takes or renews the lease. Returns the stored token, or undefined if that is not possible. */
  const claim = async (): Promise<string | undefined> =>
    (await store.query<{ resume_token: string }>(database, CLAIM, lease))[0]?.resume_token;

  /** Stores a token together with `work`. Returns false if another replica has taken over. */
  function advance(
    from: string,
    to: string,
    work?: (transaction: Transaction) => Promise<void>,
  ): Promise<boolean> {
    return database.transaction(async (transaction) => {
      const isOurs = (await store.query(transaction, ADVANCE, [...lease, from, to])).length > 0;
      if (isOurs) await work?.(transaction);
      return isOurs;
    });
  }

  /** When replicas start together, those without the lease also wait for the first token. */
  async function untilOwnerHasToken(): Promise<void> {
    while (!started.signal.aborted && (await store.query(database, HAS_TOKEN, [name])).length === 0)
      await pause(25, started.signal);
  }

  async function read(context: RequestContext): Promise<void> {
    const isNew = (await store.query(database, CREATE, lease)).length > 0;
    const stored = await claim();
    if (stored === undefined) return untilOwnerHasToken();
    let token = stored;
    let isHandling = false;
    try {
      for await (const event of open(token, context)) {
        if (stopping.signal.aborted) return;
        // An empty token means that events were missed, except during the service's first start.
        const hasGap = token === "" && (!isNew || started.signal.aborted);
        const next = event.resumeToken || token;
        // Without a limit, a handler that hangs would keep the lease and stop all replicas for good.
        const handle = (): Promise<boolean> =>
          advance(token, next, (transaction) =>
            withTimeLimit(context, hasGap ? GAP_LIMIT_MS : ATTEMPT_LIMIT_MS, async () => {
              if (hasGap) logger.warn({ follower: name }, "a follower may have missed events");
              if (hasGap) await handlers.onGap?.(transaction, context);
              await handlers.onEvent(event, transaction, context);
            }),
          );
        isHandling = true;
        const options = { kind: SpanKind.CONSUMER, root: true };
        if (!(await (tracer?.span(`follow ${name}`, options, handle) ?? handle()))) return;
        isHandling = false;
        token = next;
        failures = 0;
        started.abort();
      }
    } catch (error) {
      // A feed rejects an expired token as out of range, and one that it never issued as invalid.
      const { code } = toDomainError(error);
      const isRejected = code === "out_of_range" || code === "invalid_argument";
      if (isHandling || token === "" || !isRejected) throw error;
      await advance(token, "");
    }
  }

  function report(thrown: unknown): void {
    const error = toDomainError(thrown);
    const fields = { follower: name, request_id: context?.requestId, cause: describe(error) };
    if (error.httpStatus === 500) logger.error({ ...fields, err: error.cause }, "following failed");
    else logger.warn(fields, "following failed");
    failures++;
    onFailure();
  }

  async function follow(): Promise<void> {
    while (!stopping.signal.aborted) {
      context = new RequestContext(randomUUID());
      context.principal = principal;
      await read(context).catch((error) => stopping.signal.aborted || report(error));
      context.cancel(canceled());
      started.abort();
      await pause(Math.min(RETRY_MS * Math.max(failures, 1), LONGEST_RETRY_MS), stopping.signal);
    }
  }

  const following = follow();
  // A failed renewal is not logged, because `follow` reports the outage.
  const run = (): Promise<unknown> => claim().catch(() => {});
  const stopRenewing = repeat({ name: `following ${name}`, everyMs: RENEW_MS, logger, run });
  await pause(START_WAIT_MS, started.signal);
  started.abort();

  return async () => {
    stopping.abort();
    context?.cancel(canceled());
    await Promise.all([following, stopRenewing()]);
    // If this fails, the lease expires by itself.
    await store.query(database, RELEASE, lease).catch(() => {});
  };
}

function pause(ms: number, signal: AbortSignal): Promise<void> {
  return sleep(ms, undefined, { signal }).catch(() => {});
}
