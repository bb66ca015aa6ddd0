import type { DomainError, RequestContext } from "../../../kit/index.js";
import { targetTimeout } from "../domain/errors.js";
import type { CallTimings } from "../domain/ports.js";
import { roundMs, zeroTimings } from "../domain/timings.js";

/**
 * Starts one step of a call, and returns a function that aborts the step and frees its resources.
 */
export type Step<Result> = (
  resolve: (result: Result) => void,
  reject: (error: Error) => void,
) => () => void;

/**
 * Runs the steps of one outbound call under a single deadline, and times its phases. If the
 * deadline passes or the client cancels, the running step is aborted.
 */
export class CallDeadline {
  readonly timings: CallTimings = zeroTimings();
  readonly #timer: NodeJS.Timeout;
  #phaseBeganMs: number = performance.now();
  #failure: DomainError | undefined;
  #reject: ((error: Error) => void) | undefined;
  #stop: (() => void) | undefined;

  constructor(timeoutMs: number, context: RequestContext) {
    this.#timer = setTimeout(() => this.#abort(targetTimeout(timeoutMs)), timeoutMs);
    context.onCancel((reason) => this.#abort(reason));
  }

  get aborted(): boolean {
    return this.#failure !== undefined;
  }

  run<Result>(step: Step<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.#failure !== undefined) throw this.#failure;
      this.#reject = reject;
      this.#stop = step(resolve, reject);
    });
  }

  /** Adds the time since the last phase ended to this one. */
  endPhase(phase: keyof CallTimings): void {
    const now = performance.now();
    this.timings[phase] = roundMs(this.timings[phase] + now - this.#phaseBeganMs);
    this.#phaseBeganMs = now;
  }

  end(): void {
    clearTimeout(this.#timer);
    this.#reject = undefined;
    this.#stop = undefined;
  }

  #abort(reason: DomainError): void {
    this.#failure ??= reason;
    this.#reject?.(reason);
    this.#stop?.();
    this.end();
  }
}
