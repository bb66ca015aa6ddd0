import { setTimeout as sleep } from "node:timers/promises";
import type { RequestContext } from "../core/context.js";
import type { Endpoint } from "./endpoint.js";
import { NoAnswer, Refused, Reset } from "./no-answer.js";
import type { Replica } from "./replica.js";

const RETRIES = 2;
// A replica that took this long to fail is probably hanging, so a retry would only add to the wait.
const RETRY_WITHIN_MS = 2000;
const FIRST_PAUSE_MS = 30;
const NONE: readonly Replica[] = [];

export interface CallPolicy {
  readonly context: RequestContext;
  /** In epoch milliseconds. No attempt begins after it. */
  readonly deadline: number | undefined;
  /** Whether running the call twice does no harm. */
  readonly mayRepeat: boolean;
}

/** Balances calls round-robin over the replicas of some URLs, and skips replicas that fail. */
export class Balancer {
  readonly #endpoints: readonly Endpoint[];
  #next = 0;

  constructor(endpoints: readonly Endpoint[]) {
    this.#endpoints = endpoints;
    if (endpoints.length > 1) for (const endpoint of endpoints) endpoint.markAsOneOfSeveral();
  }

  get replicas(): readonly Replica[] {
    const endpoints = this.#endpoints;
    return endpoints.length === 1
      ? (endpoints[0] as Endpoint).replicas
      : endpoints.flatMap(({ replicas }) => replicas);
  }

  /**
   * Runs `attempt` on one replica after another until one answers. `attempt` must resolve for any
   * answer, even an error, and reject with NoAnswer if there was none. Any other rejection ends the
   * call and does not affect the circuit breaker.
   */
  async call<Answer>(
    { context, deadline = Number.POSITIVE_INFINITY, mayRepeat }: CallPolicy,
    attempt: (replica: Replica) => Promise<Answer>,
  ): Promise<Answer> {
    const startedAt = Date.now();
    let tried = NONE;
    let failure: NoAnswer | undefined;
    let repeats = 0;
    let pauses = 0;
    for (;;) {
      if (context.cancellation !== undefined) throw context.cancellation;
      const replica = this.#pick(tried);
      if (replica === undefined) {
        if (failure === undefined) throw new NoAnswer(new Error("the circuit breaker is open"));
        if (pauses === RETRIES || Date.now() - startedAt > RETRY_WITHIN_MS) throw failure;
        await sleep(FIRST_PAUSE_MS * 2 ** pauses++ * (0.5 + Math.random()));
        tried = NONE;
        continue;
      }
      try {
        const answer = await attempt(replica);
        replica.breaker.recordAnswer();
        return answer;
      } catch (error) {
        if (context.cancellation !== undefined) throw context.cancellation;
        if (!(error instanceof NoAnswer)) throw error;
        // A healthy server that closes a connection refuses the calls that are in flight, so the
        // first refusal is not a failure.
        const isRenewal = error instanceof Refused && failure === undefined;
        if (!isRenewal && !(error instanceof Reset)) replica.breaker.recordFailure(error);
        const mayRetry = error.wasUnread || (mayRepeat && repeats++ < RETRIES);
        if (!mayRetry || Date.now() >= deadline) throw error;
        failure = error;
        tried = [...tried, replica];
      }
    }
  }

  #pick(tried: readonly Replica[]): Replica | undefined {
    const { replicas } = this;
    return (
      this.#nextOf(replicas, tried, isServingAndAdmits) ??
      // A replica that is draining or has lost its database is still better than none.
      this.#nextOf(replicas, tried, admits) ??
      // In a rolling restart, a replica may be back before its breaker allows the next trial.
      // Trying it is cheap, because a closed port fails at once.
      (replicas.length > 1 ? this.#nextOf(replicas, tried, refusedConnection) : undefined)
    );
  }

  #nextOf(
    replicas: readonly Replica[],
    tried: readonly Replica[],
    isFit: (replica: Replica) => boolean,
  ): Replica | undefined {
    for (let step = 0; step < replicas.length; step++) {
      const index = (this.#next + step) % replicas.length;
      const replica = replicas[index] as Replica;
      if (tried.includes(replica) || !isFit(replica)) continue;
      this.#next = index + 1;
      return replica;
    }
    return undefined;
  }
}

const admits = (replica: Replica): boolean => replica.breaker.admit();
const isServingAndAdmits = (replica: Replica): boolean => replica.isServing && admits(replica);
const refusedConnection = (replica: Replica): boolean => replica.breaker.wasConnectionRefused;
