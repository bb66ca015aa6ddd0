import { DomainError } from "../core/errors.js";

const UNAVAILABLE = ["unavailable", "BACKEND_UNAVAILABLE", "the service is unavailable"] as const;
const TIMED_OUT = ["deadline_exceeded", "DEADLINE_EXCEEDED", "the service took too long"] as const;

interface NoAnswerOptions {
  readonly wasUnread?: boolean;
  /** The back end has the call and may still be running it, so the client is not invited to retry. */
  readonly isTimeout?: boolean;
}

/**
 * This process got no answer from a back end. If a back end reports this about a service of its
 * own, it has answered: the error arrives as a plain DomainError, and does not count against a
 * circuit breaker.
 */
export class NoAnswer extends DomainError {
  /** The back end is known not to have run the call, so any call may be sent again. */
  readonly wasUnread: boolean;

  constructor(cause?: unknown, { wasUnread = false, isTimeout = false }: NoAnswerOptions = {}) {
    const [code, reason, message] = isTimeout ? TIMED_OUT : UNAVAILABLE;
    super(code, reason, message, { retryAfterSeconds: isTimeout ? undefined : 1, cause });
    this.wasUnread = wasUnread;
  }
}

/**
 * The back end refused the stream without reading it, as it does on a connection that it is
 * closing.
 */
export class Refused extends NoAnswer {
  constructor(cause: unknown) {
    super(cause, { wasUnread: true });
  }
}

/**
 * One stream was reset, and its connection is still open. The request itself can cause that, with
 * malformed headers or an error that is too long to send. So it does not count against the circuit
 * breaker.
 */
export class Reset extends NoAnswer {}
