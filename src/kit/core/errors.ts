import type { ConnectError } from "@connectrpc/connect";

/** gRPC's codes in the order of their numbers, with the HTTP status that google/rpc/code.proto gives each. */
export const httpStatusOf = {
  canceled: 499,
  unknown: 500,
  invalid_argument: 400,
  deadline_exceeded: 504,
  not_found: 404,
  already_exists: 409,
  permission_denied: 403,
  resource_exhausted: 429,
  failed_precondition: 400,
  aborted: 409,
  out_of_range: 400,
  unimplemented: 501,
  internal: 500,
  unavailable: 503,
  data_loss: 500,
  unauthenticated: 401,
} as const;

/**
 * A gRPC status code in lower case, such as `not_found`. It sets an error's default HTTP status.
 */
export type ErrorCode = keyof typeof httpStatusOf;

export const errorCodes = Object.keys(httpStatusOf) as readonly ErrorCode[];

/**
 * One entry in an error's `details`. `field` is a path such as `items[2].quantity`, and `message`
 * continues the sentence, as in "is required".
 */
export interface FieldProblem {
  readonly field: string;
  readonly message: string;
}

export interface DomainErrorOptions {
  /** The fields that are invalid. The default is none. */
  readonly details?: readonly FieldProblem[];
  /** Sent as Retry-After in REST and as RetryInfo in RPC. It is rounded up to whole seconds. */
  readonly retryAfterSeconds?: number;
  /** The HTTP status in REST, from 400 to 599. The default follows from the code. */
  readonly httpStatus?: number;
  /** The underlying error. It is logged, and never sent to the client. */
  readonly cause?: unknown;
}

/**
 * An error for the client, in REST and in RPC. The client sees everything but `cause`.
 *
 * `reason` is a stable name in UPPER_SNAKE_CASE, such as `ORDER_NOT_FOUND`. The HTTP status
 * defaults to the one that google/rpc/code.proto gives the code. The constructor throws a TypeError
 * for an unknown code, or for a status outside 400 to 599.
 */
export class DomainError extends Error {
  readonly code: ErrorCode;
  /** A stable upper-case name that programs may switch on. */
  readonly reason: string;
  readonly details: readonly FieldProblem[];
  readonly retryAfterSeconds: number | undefined;
  readonly httpStatus: number;
  /** The ConnectError that this one was made from. RPC clients get that, with all its details. */
  original: ConnectError | undefined;

  constructor(code: ErrorCode, reason: string, message: string, options: DomainErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.name = "DomainError";
    this.code = code;
    this.reason = reason;
    this.details = options.details ?? [];
    this.retryAfterSeconds = options.retryAfterSeconds && Math.ceil(options.retryAfterSeconds);
    this.httpStatus = options.httpStatus ?? httpStatusOf[code];
    if (!errorCodes.includes(code) || !(this.httpStatus >= 400 && this.httpStatus <= 599))
      throw new TypeError(`${reason} needs one of gRPC's codes, and a status from 400 to 599`);
  }
}

/** Returns a 400 (`invalid_argument`, reason `INVALID_INPUT`) that lists the invalid fields. */
export function invalidInput(...details: FieldProblem[]): DomainError {
  return new DomainError("invalid_argument", "INVALID_INPUT", "invalid input", { details });
}

/** Returns a 503 for a dependency that is down. It tells the client to retry after one second. */
export function unavailable(reason: string, message: string, cause?: unknown): DomainError {
  return new DomainError("unavailable", reason, message, { retryAfterSeconds: 1, cause });
}

export function canceled(): DomainError {
  return new DomainError("canceled", "CANCELED", "the client went away");
}

export function deadlineExceeded(): DomainError {
  const message = "the request's deadline passed";
  return new DomainError("deadline_exceeded", "DEADLINE_EXCEEDED", message);
}

/**
 * A failure to start that the operator can fix. It is printed as one line, without a stack trace.
 */
export class StartupError extends Error {}

/**
 * Makes `instanceof` work across two copies of this package. A project has its own copy of twotier,
 * and may be run by the command of another.
 */
function shareAcrossCopies(type: { readonly prototype: Error }, mark: symbol): void {
  Object.defineProperty(type.prototype, mark, { value: true });
  Object.defineProperty(type, Symbol.hasInstance, {
    value(this: object, value: unknown): boolean {
      if (this === type) return value instanceof Error && mark in value;
      return Function.prototype[Symbol.hasInstance].call(this, value);
    },
  });
}
shareAcrossCopies(DomainError, Symbol.for("twotier.DomainError"));
shareAcrossCopies(StartupError, Symbol.for("twotier.StartupError"));

/**
 * Returns the message of an error's innermost `cause`, which usually says what to fix. For an
 * AggregateError it follows the first error. A value that is not an Error is converted to a string.
 */
export function causeOf(error: unknown): string {
  if (error instanceof AggregateError) return causeOf(error.errors[0]);
  if (!(error instanceof Error)) return String(error);
  return error.cause === undefined ? error.message : causeOf(error.cause);
}
