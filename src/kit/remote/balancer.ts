import { setTimeout as sleep } from "node:timers/promises";
import type { RequestContext } from "../core/context.js";
import type { Endpoint } from "./endpoint.js";
import { NoAnswer, Refused, Reset } from "./no-answer.js";
import type { Replica } from "./replica.js";

const RETRIES = 2;
// A replica that took this long to fail is hanging, and asking it again would only add to the wait.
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

/** Spreads calls over the replicas of some URLs in turn, and steps round those that fail. */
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
   * Runs `attempt` until a replica answers. It resolves for any answer, be that an error, and
   * rejects with NoAnswer for none. Any other rejection says nothing of the replica's health.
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
        // A healthy server that renews a connection refuses all that is on its way, once.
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
      // One that is draining, or lacks its database, still gives a better answer than none.
      this.#nextOf(replicas, tried, admits) ??
      // In a rolling restart the replica that was down may be back before its next trial is due,
      // and a closed port fails at once.
      (replicas.length > 1 ? this.#nextOf(replicas, tried, hadClosedPort) : undefined)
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
const hadClosedPort = (replica: Replica): boolean => replica.breaker.lastMetClosedPort;
