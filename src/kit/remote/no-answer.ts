import { DomainError } from "../core/errors.js";

/**
 * This process got no answer from a back end. A back end that passes such an error on has answered:
 * it arrives as a plain DomainError, and counts against no circuit breaker.
 */
export class NoAnswer extends DomainError {
  constructor(cause?: unknown) {
    super("unavailable", "BACKEND_UNAVAILABLE", "the service is unavailable", {
      retryAfterSeconds: 1,
      cause,
    });
  }
}
