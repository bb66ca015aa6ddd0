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

export type ErrorCode = keyof typeof httpStatusOf;

export const errorCodes = Object.keys(httpStatusOf) as readonly ErrorCode[];

export interface FieldProblem {
  readonly field: string;
  readonly message: string;
}

export interface DomainErrorOptions {
  readonly details?: readonly FieldProblem[];
  readonly retryAfterSeconds?: number;
  /** The status in REST, where the one that follows from the code does not fit. */
  readonly httpStatus?: number;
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

/** The 400 for a request with wrong fields. */
export function invalidInput(...details: FieldProblem[]): DomainError {
  return new DomainError("invalid_argument", "INVALID_INPUT", "invalid input", { details });
}

/** The 503 for something that this service needs and cannot reach. */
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

/** A failure to start that the operator can mend. It is printed as one line, without a stack. */
export class StartupError extends Error {}

/** A project has its own twotier, and may be run by another. `instanceof` then holds across the two. */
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

/** The innermost message of an error: the one that tells an operator what to mend. */
export function causeOf(error: unknown): string {
  if (error instanceof AggregateError) return causeOf(error.errors[0]);
  if (!(error instanceof Error)) return String(error);
  return error.cause === undefined ? error.message : causeOf(error.cause);
}
