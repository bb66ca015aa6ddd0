import { STATUS_CODES } from "node:http";
import { DomainError } from "../core/errors.js";

export const JSON_TYPE = "application/json; charset=utf-8";

/** The JSON of every error outside RPC. */
export function errorBody(
  error: DomainError,
  requestId: string,
  status: number = error.httpStatus,
  others?: object,
): string {
  return JSON.stringify({
    error: STATUS_CODES[status] ?? "Client Closed Request",
    message: error.message,
    reason: error.reason,
    request_id: requestId,
    details: error.details,
    code: error.code,
    ...others,
  });
}

export function slowRequest(limitMs: number): DomainError {
  return new DomainError(
    "deadline_exceeded",
    "REQUEST_TIMEOUT",
    `the request did not arrive within ${limitMs / 1000} s`,
    { httpStatus: 408 },
  );
}
