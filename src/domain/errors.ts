/** What went wrong, in words that belong to no transport. Each transport maps these in one table. */
export const errorCodes = [
  "invalid",
  "unauthenticated",
  "forbidden",
  "not_found",
  "wrong_method",
  "slow_request",
  "conflict",
  "expired",
  "stale",
  "too_large",
  "throttled",
  "canceled",
  "internal",
  "unavailable",
  "deadline",
  "target_unreachable",
  "target_broke_off",
  "target_too_large",
] as const;

export type ErrorCode = (typeof errorCodes)[number];

export interface FieldProblem {
  readonly field: string;
  readonly message: string;
}

export interface DomainErrorOptions {
  readonly details?: readonly FieldProblem[];
  readonly retryAfterSeconds?: number;
  /** For the log only. */
  readonly cause?: unknown;
}

/** The one error type that reaches clients. All of it but `cause` is safe to show. */
export class DomainError extends Error {
  readonly code: ErrorCode;
  /** A stable upper-case name that programs may switch on. */
  readonly reason: string;
  readonly details: readonly FieldProblem[];
  readonly retryAfterSeconds: number | undefined;

  constructor(code: ErrorCode, reason: string, message: string, options: DomainErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.name = "DomainError";
    this.code = code;
    this.reason = reason;
    this.details = options.details ?? [];
    this.retryAfterSeconds = options.retryAfterSeconds;
  }
}

export function invalidInput(...details: FieldProblem[]): DomainError {
  return new DomainError("invalid", "INVALID_INPUT", "invalid input", { details });
}

export function unavailable(reason: string, message: string, cause?: unknown): DomainError {
  return new DomainError("unavailable", reason, message, { retryAfterSeconds: 1, cause });
}

/** The gateway got no answer from a service, as opposed to an error that the service sent. */
export const BACKEND_UNAVAILABLE = "BACKEND_UNAVAILABLE";

export function backendUnavailable(cause?: unknown): DomainError {
  return unavailable(BACKEND_UNAVAILABLE, "the service is unavailable", cause);
}

export function canceled(): DomainError {
  return new DomainError("canceled", "CANCELED", "the client went away");
}

export function deadlineExceeded(): DomainError {
  return new DomainError("deadline", "DEADLINE_EXCEEDED", "the request's deadline passed");
}

/** Anything that is not a DomainError is a bug, and its text stays in the log. */
export function toDomainError(error: unknown): DomainError {
  return error instanceof DomainError
    ? error
    : new DomainError("internal", "INTERNAL", "internal server error", { cause: error });
}

/** A failure to start that the operator can mend. It is printed as one line, without a stack. */
export class StartupError extends Error {}

/** The innermost message of an error: the one that tells an operator what to mend. */
export function causeOf(error: unknown): string {
  if (error instanceof AggregateError) return causeOf(error.errors[0]);
  if (!(error instanceof Error)) return String(error);
  return error.cause === undefined ? error.message : causeOf(error.cause);
}
