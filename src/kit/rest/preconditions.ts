import type { IncomingHttpHeaders } from "node:http";
import { DomainError } from "../core/errors.js";
import { etagHeaderOf, isWildcard, namesEtag } from "./etags.js";
import { type Fields, fieldValue } from "./routes/fields.js";
import type { Route } from "./routes/route.js";

/** Reads the etag of the resource at the request's path; undefined if there is no such resource. */
export type ReadEtag = () => Promise<string | undefined>;

export function preconditionFailed(header: string, problem: string): DomainError {
  return new DomainError("aborted", "ETAG_MISMATCH", "the precondition failed", {
    details: [{ field: header, message: problem }],
    httpStatus: 412,
  });
}

/** Whether a GET's reply is a 304. Throws if its If-Match fails. */
export function isNotModified(headers: IncomingHttpHeaders, etag: string | undefined): boolean {
  const { "if-match": ifMatch, "if-none-match": ifNoneMatch } = headers;
  if (ifMatch !== undefined && !namesEtag(ifMatch, etag))
    throw preconditionFailed("If-Match", "is not the current etag");
  return ifNoneMatch !== undefined && namesEtag(ifNoneMatch, etag);
}

/**
 * Checks the conditions of a write that its domain cannot: If-None-Match, and If-Match where the
 * request has no `etag`. Gives the headers to go on with, which tie the write to the version seen.
 */
export async function checkWrite(
  route: Route,
  headers: IncomingHttpHeaders,
  readEtag: ReadEtag | undefined,
): Promise<IncomingHttpHeaders> {
  const { "if-match": ifMatch = "*", "if-none-match": ifNoneMatch } = headers;
  // Without an `etag` field, another write could come between a check and this one.
  if (!isWildcard(ifMatch) && route.headerFields["If-Match"] === undefined)
    throw preconditionFailed("If-Match", "cannot hold: this route takes no etag");
  if (ifNoneMatch === undefined) return headers;
  if (readEtag === undefined) {
    if (route.method === "POST" || !isWildcard(ifNoneMatch)) return headers;
    throw preconditionFailed("If-None-Match", "cannot be checked: this path has no GET");
  }
  const etag = await readEtag();
  if (etag === undefined) return headers;
  if (namesEtag(ifNoneMatch, etag))
    throw preconditionFailed("If-None-Match", "names the resource as it is now");
  return isWildcard(ifMatch) && etag !== ""
    ? { ...headers, "if-match": etagHeaderOf(etag) }
    : headers;
}

/** `aborted` is a 409, except where the request had an etag: then that was stale, which is a 412. */
export function withStaleStatus(error: DomainError, route: Route, request: Fields): DomainError {
  if (error.code !== "aborted" || error.httpStatus !== 409) return error;
  const etag = route.headerFields["If-Match"]?.reduce<unknown>(
    (holder, field) => fieldValue(holder as Fields, field),
    request,
  );
  if (!etag) return error;
  const { code, reason, message, details, retryAfterSeconds, original } = error;
  const options = { details, retryAfterSeconds, httpStatus: 412 };
  return Object.assign(new DomainError(code, reason, message, options), { original });
}
