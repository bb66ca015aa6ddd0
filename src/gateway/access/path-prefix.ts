// It goes into headers, HTML and shell commands, so only characters that are plain in all of them.
const PLAIN_PATH = /^(\/([\w.~:@+=-]|%[\da-f]{2})+)*$/i;
const DOT_SEGMENT = /\/(\.|%2e){1,2}(\/|$)/i;
const MAX_LENGTH = 256;

/** X-Forwarded-Prefix without its last slash, or "" unless it is a plain path on this host. */
export function parsePathPrefix(header: string): string {
  const prefix = header.replace(/\/$/, "");
  const isPlain = prefix.length <= MAX_LENGTH && PLAIN_PATH.test(prefix);
  return isPlain && !DOT_SEGMENT.test(prefix) ? prefix : "";
}
