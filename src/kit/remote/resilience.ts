import type { DescMethod, DescService } from "@bufbuild/protobuf";
import { MethodOptions_IdempotencyLevel as Idempotency } from "@bufbuild/protobuf/wkt";
import {
  BrokenCircuitError,
  CircuitState,
  ConsecutiveBreaker,
  circuitBreaker,
  ExponentialBackoff,
  handleWhen,
  retry,
} from "cockatiel";
import {
  type Client,
  operationOf,
  type StreamOperation,
  type UnaryOperation,
} from "../core/api.js";
import type { DomainError } from "../core/errors.js";
import type { Logger } from "../core/logger.js";
import { NoAnswer } from "./no-answer.js";

const FAILURES_TO_OPEN = 5;
const OPEN_FOR_MS = 1000;
const RETRIES = 2;
// A back end that took this long to fail is hanging, and asking again would only add to the wait.
const RETRY_WITHIN_MS = 2000;

export interface ResilientApi<Service extends DescService> {
  readonly api: Client<Service>;
  isBreakerOpen(): boolean;
}

/** Puts a circuit breaker before a back end, and retries the calls that are safe to repeat. */
export function withResilience<Service extends DescService>(
  service: Service,
  remote: Client<Service>,
  logger: Logger,
): ResilientApi<Service> {
  const breaker = circuitBreaker(handleWhen(gotNoAnswer), {
    halfOpenAfter: OPEN_FOR_MS,
    breaker: new ConsecutiveBreaker(FAILURES_TO_OPEN),
  });
  breaker.onBreak(() => logger.warn({ backend: service.typeName }, "circuit breaker opened"));
  breaker.onReset(() => logger.info({ backend: service.typeName }, "circuit breaker closed"));
  const retries = retry(handleWhen(gotNoAnswer), {
    maxAttempts: RETRIES,
    backoff: new ExponentialBackoff({ initialDelay: 30, maxDelay: 300 }),
  });

  /** An error that the back end sent shows that it is well, so the breaker sees it as a result. */
  async function attempt<Result>(
    call: () => Promise<Result>,
    retryUntil: number,
  ): Promise<Result | DomainError> {
    try {
      return await breaker.execute(() =>
        call().catch((error: DomainError) => {
          // A client that left says nothing about the back end, so it is counted neither way.
          if (gotNoAnswer(error) || error.code === "canceled") throw error;
          return error;
        }),
      );
    } catch (error) {
      if (error instanceof BrokenCircuitError) return new NoAnswer(error);
      if (performance.now() < retryUntil) throw error;
      return error as DomainError;
    }
  }

  async function guard<Result>(call: () => Promise<Result>, mayRepeat: boolean): Promise<Result> {
    const retryUntil = mayRepeat ? performance.now() + RETRY_WITHIN_MS : 0;
    const outcome = await retries.execute(() => attempt(call, retryUntil));
    if (outcome instanceof Error) throw outcome;
    return outcome;
  }

  function unary(method: DescMethod): UnaryOperation {
    const call = operationOf<UnaryOperation>(remote, method);
    return (request, context) =>
      guard(() => call(request, context), isSafeToRepeat(method, request));
  }

  /** Only the opening is guarded. A stream that breaks later is resumed by its client. */
  function stream(method: DescMethod): StreamOperation {
    const open = operationOf<StreamOperation>(remote, method);
    return async function* (request, context) {
      const messages = open(request, context)[Symbol.asyncIterator]();
      const first = await guard(() => messages.next(), false);
      if (first.done) return;
      yield first.value;
      yield* { [Symbol.asyncIterator]: () => messages };
    };
  }

  const operations = service.methods.map((method) => [
    method.localName,
    method.methodKind === "unary" ? unary(method) : stream(method),
  ]);
  return {
    api: Object.fromEntries(operations) as Client<Service>,
    isBreakerOpen: () => breaker.state !== CircuitState.Closed,
  };
}

function gotNoAnswer(error: unknown): boolean {
  return error instanceof NoAnswer;
}

/** Reads, as the proto marks them, and writes that carry an idempotency key. */
function isSafeToRepeat(method: DescMethod, request: object): boolean {
  return (
    method.idempotency === Idempotency.NO_SIDE_EFFECTS ||
    ("requestId" in request && request.requestId !== "")
  );
}
