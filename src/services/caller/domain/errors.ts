import { DomainError } from "../../../kit/index.js";
import { printable } from "./target.js";

// A cause is truncated, because it may quote text from the target, such as the names in its
// certificate.
const MAX_CAUSE_LENGTH = 400;

export function targetTimeout(timeoutMs: number): DomainError {
  const message = `call timed out: the target took more than ${timeoutMs} ms (CALLER_TIMEOUT_MS)`;
  return new DomainError("deadline_exceeded", "TARGET_TIMEOUT", message);
}

export function targetUnreachable(cause: string): DomainError {
  const message = `call failed: ${printable(cause, MAX_CAUSE_LENGTH)}`;
  return new DomainError("unavailable", "TARGET_UNREACHABLE", message, { httpStatus: 502 });
}

export function bodyBroken(cause: string): DomainError {
  const message = `read response: ${printable(cause, MAX_CAUSE_LENGTH)}`;
  return new DomainError("internal", "TARGET_BODY_BROKEN", message, { httpStatus: 502 });
}

export function bodyTooLarge(maxBytes: number): DomainError {
  const message = `the target's body is over the limit of ${maxBytes} bytes (CALLER_MAX_BODY_BYTES)`;
  return new DomainError("resource_exhausted", "TARGET_BODY_TOO_LARGE", message, {
    httpStatus: 502,
  });
}

/** The message omits the resolved address, which would let a client map the private network. */
export function addressNotAllowed(host: string): DomainError {
  const message = `${host} is not at a public address, and CALLER_ALLOW_CIDRS does not list its range`;
  return new DomainError("permission_denied", "ADDRESS_NOT_ALLOWED", message);
}

export function hostNotAllowed(host: string): DomainError {
  return new DomainError(
    "permission_denied",
    "HOST_NOT_ALLOWED",
    `${host} is not in CALLER_ALLOW_HOSTS`,
  );
}

export function hostThrottled(host: string, perSecond: number): DomainError {
  const message = `more than ${perSecond} calls a second to ${host} (CALLER_HOST_RATE)`;
  return new DomainError("resource_exhausted", "HOST_THROTTLED", message, { retryAfterSeconds: 1 });
}

export function tooManyCalls(maxInFlight: number): DomainError {
  const message = `${maxInFlight} calls are in flight already (CALLER_MAX_IN_FLIGHT)`;
  return new DomainError("resource_exhausted", "TOO_MANY_CALLS", message, { retryAfterSeconds: 1 });
}

export function callNotFound(): DomainError {
  return new DomainError("not_found", "CALL_NOT_FOUND", "call not found");
}

export function noCallHistory(): DomainError {
  const message = "calls are not stored, because DATABASE_URL is not set";
  return new DomainError("unavailable", "DATABASE_NOT_CONFIGURED", message);
}
