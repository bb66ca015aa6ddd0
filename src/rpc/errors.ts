import { Code, ConnectError } from "@connectrpc/connect";
import { DomainError, type ErrorCode, errorCodes } from "../domain/errors.js";
import {
  BadRequestSchema,
  ErrorInfoSchema,
  RetryInfoSchema,
} from "../gen/google/rpc/error_details_pb.js";

const ERROR_DOMAIN = "twotier";
// gRPC carries the message in a header, percent-encoded, and clients commonly stop at 8 KiB.
const MAX_CAUSES = 5;

const rpcCodeOf: Readonly<Record<ErrorCode, Code>> = {
  invalid: Code.InvalidArgument,
  unauthenticated: Code.Unauthenticated,
  forbidden: Code.PermissionDenied,
  not_found: Code.NotFound,
  wrong_method: Code.Unimplemented,
  slow_request: Code.DeadlineExceeded,
  conflict: Code.AlreadyExists,
  expired: Code.OutOfRange,
  stale: Code.Aborted,
  too_large: Code.ResourceExhausted,
  throttled: Code.ResourceExhausted,
  canceled: Code.Canceled,
  internal: Code.Internal,
  target_unreachable: Code.Unavailable,
  target_broke_off: Code.Internal,
  target_too_large: Code.ResourceExhausted,
  unavailable: Code.Unavailable,
  deadline: Code.DeadlineExceeded,
};

/** RPC codes are coarser than ours, so ErrorInfo's metadata carries what `fromConnectError` needs. */
export function toConnectError(error: DomainError): ConnectError {
  const { code, reason, message, retryAfterSeconds } = error;
  const problems = error.details.slice(0, MAX_CAUSES);
  const causes = problems.map((problem) => `${problem.field} ${problem.message}`).join("; ");
  const result = new ConnectError(causes ? `${message}: ${causes}` : message, rpcCodeOf[code]);

  const metadata = { code, message };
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

/** The error that a service sent, or undefined if it came from the connection or a proxy. */
export function fromConnectError(error: ConnectError): DomainError | undefined {
  const info = error.findDetails(ErrorInfoSchema).find(({ domain }) => domain === ERROR_DOMAIN);
  if (info === undefined) return undefined;
  const code = errorCodes.find((known) => known === info.metadata.code) ?? "internal";
  const violations = error
    .findDetails(BadRequestSchema)
    .flatMap((detail) => detail.fieldViolations);
  const delay = error.findDetails(RetryInfoSchema)[0]?.retryDelay;
  return new DomainError(code, info.reason, info.metadata.message ?? error.rawMessage, {
    details: violations.map(({ field, description }) => ({ field, message: description })),
    retryAfterSeconds: delay === undefined ? undefined : Number(delay.seconds),
  });
}
