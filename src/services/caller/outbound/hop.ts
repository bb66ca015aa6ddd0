import { toDomainError } from "../../../kit/index.js";
import { targetUnreachable } from "../domain/errors.js";
import { type CallTarget, MAX_URL_BYTES, parseTarget } from "../domain/target.js";
import { escapeByte, escapePath, portOf, removeDotSegments } from "./url-parts.js";

const URL_PARTS = /^([a-z][a-z\d+.-]*:)?(?:\/\/([^/?#]*))?([^?#]*)(\?[^#]*)?(#.*)?$/is;
const NOT_ASCII = /[^ -~]/;
const CONTROL = /[^ -~\x80-\xff]/;
const NOT_SHOWN = /[^!-~]/g;

/**
 * One URL of a call: the client's, or one from a redirect. Only `url` decides which host is called.
 * The other parts are taken from the URL's text, because `URL` escapes them differently from Go.
 */
export interface Hop {
  /** Its host is the one that is checked and dialled. Its path and query are not used. */
  readonly url: URL;
  /** The `Host` header. */
  readonly authority: string;
  /**
   * The path, query and fragment are Latin-1 strings. Each starts with its `/`, `?` or `#`, or is
   * empty.
   */
  readonly path: string;
  readonly query: string;
  readonly fragment: string;
}

export function firstHop({ url, shown }: CallTarget): Hop {
  const bytes = NOT_ASCII.test(shown) ? Buffer.from(shown).toString("latin1") : shown;
  const [, , authority = "", path = "", query = "", fragment = ""] = URL_PARTS.exec(bytes) ?? [];
  return {
    url,
    authority: hostHeader(url, authority),
    path: escapePath(path),
    query: escapeQuery(query),
    fragment,
  };
}

/** Resolves a redirect's `Location`. It must pass the same checks as a URL from a client. */
export function nextHop(from: Hop, location: string): Hop {
  const next = resolve(from, location);
  // The resolved URL is checked, since a chain of relative redirects can make it grow.
  checkLength(shownUrl(next));
  return next;
}

function resolve(from: Hop, location: string): Hop {
  const [, scheme, authority = "", given = "", query = "", fragment = ""] =
    URL_PARTS.exec(location) ?? [];
  if (CONTROL.test(authority + given + query)) throw badLocation("holds a control character");

  if (authority !== "") {
    const { url } = checked(scheme ?? from.url.protocol, authority);
    const path = removeDotSegments(escapePath(given));
    return {
      url,
      authority: hostHeader(url, authority),
      path,
      query: escapeQuery(query),
      fragment,
    };
  }
  if (scheme !== undefined) return resolve(from, resolveLikeBrowser(from, location));

  // Go reads three leading slashes as a path, and not as an empty host.
  const relative = escapePath(location.startsWith("///") ? `//${given}` : given);
  const folder = relative.startsWith("/") ? "" : from.path.slice(0, from.path.lastIndexOf("/") + 1);
  const path = removeDotSegments(relative === "" ? from.path : folder + relative);
  const sameQuery = relative === "" && query === "";
  return { ...from, path, query: sameQuery ? from.query : escapeQuery(query), fragment };
}

/** Go refuses `http:/path` and `https:host`. We read them as a browser does. */
function resolveLikeBrowser(from: Hop, location: string): string {
  // The URL parser takes quadratic time over a long host, and no deadline can interrupt it.
  checkLength(location);
  const ascii = (bytes: string): string => bytes.replace(/[\x80-\xff]/g, escapeByte);
  const url = URL.parse(ascii(location), from.url.origin + ascii(requestTarget(from)));
  if (!url?.host) throw badLocation("must start with http:// or https:// and a host");
  return url.href;
}

function checkLength(url: string): void {
  if (url.length > MAX_URL_BYTES) throw badLocation(`is longer than ${MAX_URL_BYTES} bytes`);
}

export function requestTarget({ path, query }: Hop): string {
  return (path || "/") + query;
}

/** The URL that was requested, in ASCII and with any password masked. */
export function shownUrl(hop: Hop): string {
  const { protocol, username, password, host } = hop.url;
  const user = password !== "" ? `${username}:***@` : username && `${username}@`;
  const rest = requestTarget(hop) + hop.fragment;
  return `${protocol}//${user}${host}${rest.replace(NOT_SHOWN, escapeByte)}`;
}

/**
 * Returns the Referer for a redirect. As in Go, it has no credentials and is never sent from https
 * to http.
 */
export function refererOf(from: Hop, to: Hop): string | undefined {
  if (from.url.protocol === "https:" && to.url.protocol === "http:") return undefined;
  return `${from.url.protocol}//${from.authority}${from.path}${from.query}`;
}

/** Go sends a query as it is. A space would split the request line, so we do escape that. */
function escapeQuery(query: string): string {
  return query.replaceAll(" ", "%20");
}

/**
 * Returns the Host header. Go sends the host as it was typed. We do so only if it differs from the
 * checked host in letter case or by a default port, because a proxy might read any other spelling
 * as a different host.
 */
function hostHeader(url: URL, authority: string): string {
  const typed = authority.slice(authority.lastIndexOf("@") + 1);
  const lower = typed.toLowerCase();
  return lower === url.host || lower === `${url.hostname}:${portOf(url)}` ? typed : url.host;
}

function checked(scheme: string, authority: string): CallTarget {
  try {
    return parseTarget(`${scheme}//${Buffer.from(authority, "latin1").toString()}/`);
  } catch (error) {
    throw badLocation(toDomainError(error).details[0]?.message ?? "is not a URL");
  }
}

function badLocation(problem: string): Error {
  return targetUnreachable(`a redirect's Location ${problem}`);
}
