import { stripBrackets } from "../../../common/addresses.js";
import { DomainError } from "../../../kit/index.js";

export const MAX_URL_BYTES = 8192;
const MAX_HOST_LENGTH = 253;

// Stricter than the URL parser, which also takes `http:host`, `http:///host` and `\` for `/`.
const ABSOLUTE_HTTP = /^https?:\/\/[^/\\?#]+(?:[/?#]|$)/i;
const NOT_TEXT = /[\p{Cc}\p{Cs}]/u;
const PASSWORD = /^([a-z][a-z\d+.-]*:\/\/[^/?#:]*):[^/?#]*@/i;

/** A URL that may be fetched. */
export interface CallTarget {
  /** Holds the password, if there is one. Never show or store it. */
  readonly url: URL;
  /** The URL as it was given, with any password masked. */
  readonly shown: string;
  /** The host name or address, normalized by `hostOf`. */
  readonly host: string;
}

/** Checks a URL from a client. No error repeats the URL, since it may hold a password. */
export function parseTarget(given: string): CallTarget {
  const text = given.trim();
  if (text === "") throw invalidUrl("is required");
  if (Buffer.byteLength(text) > MAX_URL_BYTES) {
    throw invalidUrl(`is longer than ${MAX_URL_BYTES} bytes`);
  }
  if (NOT_TEXT.test(text)) throw invalidUrl("holds a control character or a lone surrogate");
  if (!ABSOLUTE_HTTP.test(text)) throw invalidUrl("must start with http:// or https:// and a host");
  const url = URL.parse(text);
  const host = url === null ? "" : hostOf(url);
  if (url === null || host === "") throw invalidUrl("has a malformed host or port");
  if (host.length > MAX_HOST_LENGTH) {
    throw invalidUrl(`has a host longer than ${MAX_HOST_LENGTH} characters`);
  }
  return { url, shown: maskPassword(text), host };
}

export function maskPassword(url: string): string {
  return url.includes("@") ? url.replace(PASSWORD, "$1:***@") : url;
}

/**
 * Returns the normalized host: lower-case ASCII, without an IPv6 address's brackets or a name's
 * final dot.
 */
export function hostOf({ hostname }: URL): string {
  return hostname.endsWith(".") ? hostname.slice(0, -1) : stripBrackets(hostname);
}

/** Normalizes a name or address as `hostOf` does. Returns undefined if the text is neither. */
export function normalizeHost(text: string): string | undefined {
  if (/[\s/\\?#@]/.test(text) || NOT_TEXT.test(text)) return undefined;
  const bare = stripBrackets(text);
  const url = URL.parse(`http://${bare.includes(":") ? `[${bare}]` : bare}/`);
  return url === null ? undefined : hostOf(url);
}

/**
 * Truncates text from a target and replaces its control characters, so that it is safe to store,
 * return and log.
 */
export function printable(text: string, maxLength: number): string {
  const cut = text.slice(0, maxLength);
  return NOT_TEXT.test(cut) ? cut.replace(new RegExp(NOT_TEXT, "gu"), " ") : cut;
}

function invalidUrl(problem: string): DomainError {
  return new DomainError("invalid_argument", "INVALID_URL", "invalid URL", {
    details: [{ field: "url", message: problem }],
  });
}
