import { causeOf } from "../core/errors.js";
import type { NoAnswer } from "./no-answer.js";

const FAILURES_TO_OPEN = 5;
const TRIAL_EVERY_MS = 1000;

/**
 * A circuit breaker. While it is open, it lets one trial call through each second. It does not wait
 * for a trial's outcome, so a slow or cancelled trial does not delay the next one.
 */
export class Breaker {
  /** Whether the last failure was a refused connection (ECONNREFUSED). */
  wasConnectionRefused: boolean = false;
  readonly #onChange: (isOpen: boolean) => void;
  #failures = 0;
  #nextTrialAt = 0;

  constructor(onChange: (isOpen: boolean) => void) {
    this.#onChange = onChange;
  }

  get isOpen(): boolean {
    return this.#failures >= FAILURES_TO_OPEN;
  }

  /**
   * Whether a call may be sent now. While the breaker is open, true uses up this second's trial.
   */
  admit(): boolean {
    if (!this.isOpen) return true;
    if (performance.now() < this.#nextTrialAt) return false;
    this.#nextTrialAt = performance.now() + TRIAL_EVERY_MS;
    return true;
  }

  recordAnswer(): void {
    if (this.isOpen) this.#onChange(false);
    this.#failures = 0;
  }

  recordFailure(failure: NoAnswer): void {
    this.wasConnectionRefused = causeOf(failure).includes("ECONNREFUSED");
    this.#failures += 1;
    if (this.#failures !== FAILURES_TO_OPEN) return;
    this.#nextTrialAt = performance.now() + TRIAL_EVERY_MS;
    this.#onChange(true);
  }
}
