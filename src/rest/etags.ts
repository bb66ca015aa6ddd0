/** An If-Match header as the `etag` field takes it. A weak tag keeps its `W/`, so it never matches. */
export function etagsToMatch(ifMatch: string): string {
  if (ifMatch.trim() === "*") return "";
  // An empty tag must fail the condition, and an empty field would mean there is none.
  return ifMatch.replaceAll('"', "") || ",";
}

/** Whether an If-None-Match header names the current ETag. Weak tags count here (RFC 9110). */
export function isUnchanged(ifNoneMatch: string, etag: string): boolean {
  const current = etag.replaceAll('"', "");
  return ifNoneMatch
    .split(",")
    .map((tag) => tag.trim().replace(/^W\//, "").replaceAll('"', ""))
    .some((tag) => tag === "*" || tag === current);
}
