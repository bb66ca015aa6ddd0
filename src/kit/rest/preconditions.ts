import type { IncomingHttpHeaders } from "node:http";
import { DomainError } from "../core/errors.js";
import { etagHeaderOf, isWildcard, namesEtag } from "./etags.js";
import { type Fields, fieldValue } from "./routes/fields.js";
import type { Route } from "./routes/route.js";

/** Reads the etag of the resource at the request's path. Returns undefined if it does not exist. */
export type ReadEtag = () => Promise<string | undefined>;

function preconditionFailed(header: string, problem: string): DomainError {
  return new DomainError("aborted", "ETAG_MISMATCH", "the precondition failed", {
    details: [{ field: header, message: problem }],
    httpStatus: 412,
  });
}

/** Returns whether a GET should be answered with 304. Throws a 412 if its If-Match fails. */
export function isNotModified(headers: IncomingHttpHeaders, etag: string | undefined): boolean {
  const { "if-match": ifMatch, "if-none-match": ifNoneMatch } = headers;
  if (ifMatch !== undefined && !namesEtag(ifMatch, etag))
    throw preconditionFailed("If-Match", "is not the current etag");
  return ifNoneMatch !== undefined && namesEtag(ifNoneMatch, etag);
}

/**
 * Checks the conditions of a write that its handler cannot check: If-None-Match, and If-Match on a
 * request without an `etag` field. Returns the headers to decode the request with. They may have a
 * new If-Match, so that the write fails if the resource changes after this check.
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

/**
 * `aborted` is normally a 409. If the request had an etag, that etag was stale, so it becomes a
 * 412.
 */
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
