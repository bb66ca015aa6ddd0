import { percentDecode } from "./input/percent.js";

// Matches the characters that an entity tag cannot hold, and the comma that separates tags.
const UNSAFE = /[^\x21\x23\x24\x26-\x2b\x2d-\x7e]/gu;

/** Formats the value of an `etag` field for the ETag header. */
export function etagHeaderOf(etag: string): string {
  return `"${etag.toWellFormed().replace(UNSAFE, encodeURIComponent)}"`;
}

/**
 * Parses an If-Match or If-None-Match header. A weak tag counts as a strong one, because our etags
 * name a version and a proxy that compresses a reply marks its tag as weak.
 */
function etagsIn(header: string): string[] {
  return header
    .split(",")
    .map((tag) => tag.trim().replace(/^W\//, "").replaceAll('"', ""))
    .filter((tag) => tag !== "")
    .map((tag) => percentDecode(tag) ?? tag);
}

export function isWildcard(header: string): boolean {
  return header.trim() === "*";
}

/**
 * Converts an If-Match header to the value of the `etag` field. `*` becomes an empty string, and
 * several tags are joined with commas.
 */
export function etagsToMatch(ifMatch: string): string {
  // A header without any tag must fail the condition. An empty field would mean "no condition", so
  // it becomes a comma, which matches nothing.
  return isWildcard(ifMatch) ? "" : etagsIn(ifMatch).join(",") || ",";
}

/** Whether a header names the current version of a resource that exists. */
export function namesEtag(header: string, etag: string | undefined): boolean {
  return isWildcard(header) || (etag !== undefined && etagsIn(header).includes(etag));
}
