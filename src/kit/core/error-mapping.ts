import { ConnectError } from "@connectrpc/connect";
import {
  BadRequestSchema,
  ErrorInfoSchema,
  PreconditionFailureSchema,
  QuotaFailureSchema,
  RetryInfoSchema,
} from "../../gen/google/rpc/error_details_pb.js";
import {
  DomainError,
  type ErrorCode,
  errorCodes,
  type FieldProblem,
  httpStatusOf,
} from "./errors.js";
import { unwrapOrmError } from "./orm-error.js";

const ERROR_DOMAIN = "twotier";
// gRPC carries the message in a header, percent-encoded, and clients commonly stop at 8 KiB.
const MAX_CAUSES = 5;
const MAX_PROBLEM_BYTES = 2000;
const WELL_FORMED_REASON = /^[A-Z][A-Z\d_]{0,62}$/;

/**
 * An RPC code does not determine the HTTP status, so ErrorInfo's `code` metadata names the pair of
 * both. Gateways of release 0.1 read these names. For any other pair, `code` is the RPC code and
 * `http_status` has the status.
 */
const namedPairs: readonly (readonly [name: string, code: ErrorCode, httpStatus: number])[] = [
  ["invalid", "invalid_argument", 400],
  ["forbidden", "permission_denied", 403],
  ["wrong_method", "unimplemented", 405],
  ["slow_request", "deadline_exceeded", 408],
  ["conflict", "already_exists", 409],
  ["expired", "out_of_range", 410],
  ["stale", "aborted", 412],
  ["too_large", "resource_exhausted", 413],
  ["throttled", "resource_exhausted", 429],
  ["deadline", "deadline_exceeded", 504],
  ["target_unreachable", "unavailable", 502],
  ["target_broke_off", "internal", 502],
  ["target_too_large", "resource_exhausted", 502],
];

/**
 * Converts anything that was thrown to the error that a client would get.
 *
 * - A DomainError is returned as it is.
 * - A ConnectError keeps its code, and its standard details fill `reason`, `details` and
 *   `retryAfterSeconds`.
 * - Anything else becomes `internal` with the message "internal server error". The original is kept
 *   as `cause`, for the log.
 */
export function toDomainError(thrown: unknown): DomainError {
  const error = unwrapOrmError(thrown);
  if (error instanceof DomainError) return error;
  if (error instanceof ConnectError) return fromConnectError(error);
  return new DomainError("internal", "INTERNAL", "internal server error", { cause: error });
}

export function toConnectError(error: DomainError): ConnectError {
  if (error.original !== undefined) return error.original;
  const { code, reason, message, retryAfterSeconds, httpStatus } = error;
  const problems = problemsThatFit(error.details);
  const causes = problems
    .slice(0, MAX_CAUSES)
    .map((problem) => `${problem.field} ${problem.message}`)
    .join("; ");
  const result = new ConnectError(
    causes ? `${message}: ${causes}` : message,
    errorCodes.indexOf(code) + 1,
  );

  const name = namedPairs.find((pair) => pair[1] === code && pair[2] === httpStatus)?.[0];
  const metadata: Record<string, string> = { code: name ?? code, message };
  if (name === undefined && httpStatus !== httpStatusOf[code])
    metadata.http_status = `${httpStatus}`;
  result.details.push({ desc: ErrorInfoSchema, value: { reason, domain: ERROR_DOMAIN, metadata } });
  if (problems.length > 0) {
    const fieldViolations = problems.map(({ field, message }) => ({ field, description: message }));
    result.details.push({ desc: BadRequestSchema, value: { fieldViolations } });
  }
  if (retryAfterSeconds !== undefined) {
    const retryDelay = { seconds: BigInt(retryAfterSeconds) };
    result.details.push({ desc: RetryInfoSchema, value: { retryDelay } });
  }
  return result;
}

/** Returns the first few problems, and as many more as fit in the header. */
function problemsThatFit(problems: readonly FieldProblem[]): FieldProblem[] {
  let bytes = 0;
  return problems.filter(({ field, message }, index) => {
    bytes += Buffer.byteLength(`${field} ${message}; `);
    return index < MAX_CAUSES || bytes <= MAX_PROBLEM_BYTES;
  });
}

/** Whether `toConnectError` made this error, in this process or in another. */
export function isFromKit(error: ConnectError): boolean {
  return error.findDetails(ErrorInfoSchema).some(({ domain }) => domain === ERROR_DOMAIN);
}

/** Converts the error of any RPC server or handler to a DomainError, using its standard details. */
export function fromConnectError(error: ConnectError): DomainError {
  const code = errorCodes[error.code - 1] ?? "unknown";
  const infos = error.findDetails(ErrorInfoSchema);
  const own = infos.find(({ domain }) => domain === ERROR_DOMAIN);
  const given = (own ?? infos[0])?.reason ?? "";
  const reason = WELL_FORMED_REASON.test(given) ? given : code.toUpperCase();
  const delay = error.findDetails(RetryInfoSchema)[0]?.retryDelay;
  const retryAfterSeconds =
    delay && Math.max(0, Math.ceil(Number(delay.seconds) + delay.nanos / 1e9));
  const options = { details: problemsIn(error), retryAfterSeconds };

  if (own !== undefined) {
    const { code: name, message = error.rawMessage, http_status: status = "" } = own.metadata;
    const httpStatus = /^[45]\d\d$/.test(status)
      ? Number(status)
      : namedPairs.find((pair) => pair[0] === name)?.[2];
    return new DomainError(code, reason, message, { ...options, httpStatus });
  }
  // Other servers put SQL and stack traces in their internal errors, so REST hides the text of a
  // 500.
  const result =
    httpStatusOf[code] === 500
      ? new DomainError(code, reason, "internal server error", { cause: error })
      : new DomainError(code, reason, error.rawMessage, options);
  result.original = error;
  return result;
}

function problemsIn(error: ConnectError): FieldProblem[] {
  const fields = error.findDetails(BadRequestSchema).flatMap((detail) => detail.fieldViolations);
  const subjects = [
    ...error.findDetails(PreconditionFailureSchema).flatMap((detail) => detail.violations),
    ...error.findDetails(QuotaFailureSchema).flatMap((detail) => detail.violations),
  ];
  return [
    ...fields.map(({ field, description }) => ({ field, message: description })),
    ...subjects.map(({ subject, description }) => ({ field: subject, message: description })),
  ];
}
