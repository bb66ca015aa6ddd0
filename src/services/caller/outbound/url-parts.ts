export function portOf(url: URL): number {
  if (url.port !== "") return Number(url.port);
  return url.protocol === "https:" ? 443 : 80;
}

/** The `user:password@` of a URL as a header value. */
export function basicAuthOf({ username, password }: URL): string | undefined {
  if (username === "" && password === "") return undefined;
  return `Basic ${btoa(unescapeBytes(`${username}:${password}`))}`;
}

// The functions below take Latin-1 strings, one byte in each character, because percent-escapes
// need not be valid UTF-8.

const PLAIN_PATH = /^[\w.~$&+,/:;=@!'()*[\]%-]*$/;
const NOT_PLAIN = /[^\w.~$&+,/:;=@!'()*[\]%-]/g;
const ESCAPED_BY_GO = /[^\w.~$&+,/:;=@-]/g;
const BROKEN_ESCAPE = /%(?![\da-f]{2})/i;

/**
 * Escapes a path as Go does. A path that needs no escapes is unchanged. Any other is decoded and
 * then escaped again by a stricter rule. Go rejects a path with a stray `%`; for such a path we
 * escape only the characters that need it.
 */
export function escapePath(path: string): string {
  if (PLAIN_PATH.test(path)) return path;
  if (BROKEN_ESCAPE.test(path)) return path.replace(NOT_PLAIN, escapeByte);
  return unescapeBytes(path).replace(ESCAPED_BY_GO, escapeByte);
}

export function escapeByte(byte: string): string {
  return `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, "0")}`;
}

function unescapeBytes(text: string): string {
  return text.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
}

/** Resolves `.` and `..` as Go does. Unlike a browser, it treats `%2e` and `\` as plain text. */
export function removeDotSegments(path: string): string {
  if (path === "") return "";
  const segments = path.split("/");
  // The empty segment before the first slash can be removed like any other.
  const kept: string[] = [];
  for (const segment of segments) {
    if (segment === "..") kept.pop();
    else if (segment !== ".") kept.push(segment);
    else if (kept.length === 0) kept.push("");
  }
  if (segments.at(-1) === "." || segments.at(-1) === "..") kept.push("");
  const joined = kept.join("/");
  return joined.startsWith("/") ? joined : `/${joined}`;
}
