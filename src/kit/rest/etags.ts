import { percentDecode } from "./input/percent.js";

// What an entity tag cannot hold, and the comma that separates a list of them.
const UNSAFE = /[^\x21\x23\x24\x26-\x2b\x2d-\x7e]/gu;

/** An `etag` field as the ETag header. */
export function etagHeaderOf(etag: string): string {
  return `"${etag.toWellFormed().replace(UNSAFE, encodeURIComponent)}"`;
}

/**
 * The etags that an If-Match or If-None-Match names. A weak tag counts like a strong one: an etag
 * names a version, not bytes, and a proxy that compresses a reply marks its tag as weak.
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

/** An If-Match header as the `etag` field takes it: empty for `*`, and several with commas. */
export function etagsToMatch(ifMatch: string): string {
  // No tag at all must fail the condition, and an empty field would mean that there is none.
  return isWildcard(ifMatch) ? "" : etagsIn(ifMatch).join(",") || ",";
}

/** Whether a header names the current version of a resource that exists. */
export function namesEtag(header: string, etag: string | undefined): boolean {
  return isWildcard(header) || (etag !== undefined && etagsIn(header).includes(etag));
}
