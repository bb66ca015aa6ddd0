import { isIP } from "node:net";
import { type HttpRequest, headerOf } from "./exchange.js";

const LOOPBACK_ADDRESS = /^(::ffff:)?127\.\d+\.\d+\.\d+$|^::1$/;

/** Whether a host name or address, with or without brackets, can only mean this machine. */
export function isLoopbackHost(host: string): boolean {
  return /(^|\.)localhost$/.test(host) || LOOPBACK_ADDRESS.test(unbracket(host));
}

/**
 * The origin of the web page behind a request, if there is one. A GET to a page's own origin has no
 * Origin header, and over plain HTTP to a name, no Sec-Fetch headers either. It still has an
 * Accept-Language, which a script cannot remove and other programs do not send without those.
 */
export function pageOriginOf(request: HttpRequest): string | undefined {
  const { headers } = request;
  if (headers.origin !== undefined) return headers.origin;
  const isPlainBrowser = "accept-language" in headers && !("sec-fetch-mode" in headers);
  return isPlainBrowser ? `http://${headers.host?.toLowerCase()}` : undefined;
}

/** Whether a page of this origin was served by the port that the request came to. */
export function isOwnOrigin(request: HttpRequest, origin: string): boolean {
  if (!URL.canParse(origin)) return false;
  const { host } = new URL(origin);
  const asked = headerOf(request, ":authority") ?? request.headers.host;
  if (host === "" || host !== asked?.toLowerCase()) return false;
  return !isLoopbackHost(request.socket.localAddress ?? "") || cannotBeRebound(origin);
}

/** A foreign site can point its own name at us, and its pages then look like ours. Not so an address. */
export function cannotBeRebound(origin: string): boolean {
  const { hostname } = new URL(origin);
  return isLoopbackHost(hostname) || isIP(unbracket(hostname)) !== 0;
}

function unbracket(host: string): string {
  return host.startsWith("[") ? host.slice(1, -1) : host;
}
