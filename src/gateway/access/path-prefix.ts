// The prefix is put into headers, HTML and shell commands, so it may contain only characters that
// are safe in all three.
const PLAIN_PATH = /^(\/([\w.~:@+=-]|%[\da-f]{2})+)*$/i;
const DOT_SEGMENT = /\/(\.|%2e){1,2}(\/|$)/i;
const MAX_LENGTH = 256;

/** Returns X-Forwarded-Prefix without its trailing slash, or "" if it is not a plain path. */
export function parsePathPrefix(header: string): string {
  const prefix = header.replace(/\/$/, "");
  const isPlain = prefix.length <= MAX_LENGTH && PLAIN_PATH.test(prefix);
  return isPlain && !DOT_SEGMENT.test(prefix) ? prefix : "";
}
