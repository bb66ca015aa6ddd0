import type { ErrorCode } from "../domain/errors.js";

export const httpStatusOf: Readonly<Record<ErrorCode, number>> = {
  invalid: 400,
  unauthenticated: 401,
  forbidden: 403,
  not_found: 404,
  wrong_method: 405,
  slow_request: 408,
  conflict: 409,
  expired: 410,
  stale: 412,
  too_large: 413,
  throttled: 429,
  canceled: 499,
  internal: 500,
  target_unreachable: 502,
  target_broke_off: 502,
  target_too_large: 502,
  unavailable: 503,
  deadline: 504,
};
