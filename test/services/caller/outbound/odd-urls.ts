// test/faults/go-client.test.ts checks each request target against Go.

/** A text's UTF-8, with a byte in each character. */
export const utf8 = (text: string) => Buffer.from(text).toString("latin1");

/** What follows the host in a URL, and the request target that is sent for it. */
export const oddUrls: [given: string, sent: string][] = [
  ["", "/"],
  ["?q", "/?q"],
  ["/a?", "/a?"],
  ["/a#b?c", "/a"],
  ["//a//b", "//a//b"],
  ["/a/../b/./c", "/a/../b/./c"],
  ["/a/%2e%2E/b", "/a/%2e%2E/b"],
  ["/a%2fb%7e", "/a%2fb%7e"],
  ["/[a]!'()*;=:@", "/[a]!'()*;=:@"],
  ["/a|b^c", "/a%7Cb%5Ec"],
  ["/a\\b", "/a%5Cb"],
  ['/{a}`<">', "/%7Ba%7D%60%3C%22%3E"],
  ["/a b(1)", "/a%20b%281%29"],
  ["/ü%2f%41%3f%ff", "/%C3%BC/A%3F%FF"],
  ["/?a='b'&c=\"<d>\"", "/?a='b'&c=\"<d>\""],
  ["/?a={b}|\\^`%zz", "/?a={b}|\\^`%zz"],
  ["/?q=ü😀", utf8("/?q=ü😀")],
];

export const REDIRECTING_PATH = "/one/two/three?from";

/** A `Location` sent in answer to REDIRECTING_PATH, and the next target. HOST is the same server. */
export const oddLocations: [given: string, sent: string][] = [
  ["next", "/one/two/next"],
  ["../../../../up", "/up"],
  ["..", "/one/"],
  ["./a//b/.", "/one/two/a//b/"],
  ["/..//a", "/a"],
  ["%2e%2e/a", "/one/two/%2e%2e/a"],
  ["?only", "/one/two/three?only"],
  ["?", "/one/two/three?"],
  ["#part", REDIRECTING_PATH],
  ["///a", "///a"],
  ["\\\\a\\b", "/one/two/%5C%5Ca%5Cb"],
  ["/a b|c?d='e'", "/a%20b%7Cc?d='e'"],
  [utf8("/voilà?à"), utf8("/voil%C3%A0?à")],
  ["/caf\xe9?\xe9", "/caf%E9?\xe9"],
  ["/a\r\n b", "/a%20b"],
  ["/first\r\nLocation: /second", "/first"],
  ["//HOST", "/"],
  ["HTTP://HOST/a/./b/../c?d#e", "/a/c?d"],
];

type Exception = [given: string, sent: string | undefined, go: string | undefined, reason: string];

const SENT_BEFORE = "earlier releases sent it, and browsers do";

/** Where we differ from Go on purpose. Undefined: no request is sent. */
export const urlExceptions: Exception[] = [
  ["/?a b", "/?a%20b", "/?a b", "a space would split the request line"],
  ["/100%", "/100%", undefined, SENT_BEFORE],
  ["/a#%zz", "/a", undefined, SENT_BEFORE],
  ["/a ", "/a", "/a%20", "space round a URL is trimmed"],
  [`/${"a".repeat(8192)}`, undefined, `/${"a".repeat(8192)}`, "a URL is at most 8 KiB"],
];

export const locationExceptions: Exception[] = [
  ["/?a b", "/?a%20b", "/?a b", "a space would split the request line"],
  ["/50% off", "/50%%20off", undefined, SENT_BEFORE],
  ["http:/a", "/a", undefined, SENT_BEFORE],
  ["12:30", "/one/two/12:30", undefined, SENT_BEFORE],
  [`/${"a".repeat(8192)}`, undefined, `/${"a".repeat(8192)}`, "a URL is at most 8 KiB"],
];
