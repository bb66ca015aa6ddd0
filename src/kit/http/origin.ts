import { isIP } from "node:net";
import { stripBrackets } from "../../common/addresses.js";
import { headerOf, type RequestHead } from "./exchange.js";

const LOOPBACK_ADDRESS = /^(::ffff:)?127\.\d+\.\d+\.\d+$|^::1$/;
// The Accept-Encoding values that browsers send over plain HTTP, and with a Range header.
const BROWSER_ENCODINGS = /^(gzip, deflate|identity)/;

/** Whether a host name or address, with or without brackets, can only mean this machine. */
export function isLoopbackHost(host: string): boolean {
  return /(^|\.)localhost$/.test(host) || LOOPBACK_ADDRESS.test(stripBrackets(host));
}

/** The origin of the web page behind a request, if there is one. */
export function pageOriginOf(request: RequestHead): string | undefined {
  const { origin, host } = request.headers;
  if (origin !== undefined) return origin;
  return host !== undefined && isPageRead(request) ? `http://${host.toLowerCase()}` : undefined;
}

/**
 * Detects a browser's request that has no Origin header. A GET to the page's own origin has none,
 * and over plain HTTP/1.1 it has no Sec-Fetch headers either. It does have Accept-Language, which a
 * script cannot remove. RPCs and HTTP/2 need no such check: a browser's RPC has an Origin, and a
 * browser uses HTTP/2 only over TLS, where it sends Sec-Fetch.
 */
function isPageRead(request: RequestHead): boolean {
  const { headers, method } = request;
  const language = headers["accept-language"];
  if (language === undefined || "sec-fetch-mode" in headers) return false;
  if (method === "POST" && isRpcClient(request)) return false;
  if (request.httpVersionMajor === 2 || "encrypted" in request.socket) return false;
  // Deno sends `*`. A script can too, but it cannot change its browser's Accept-Encoding.
  return language !== "*" || BROWSER_ENCODINGS.test(headerOf(request, "accept-encoding") ?? "");
}

/** Whether the headers are those of a gRPC, gRPC-Web or Connect library. */
export function isRpcClient({ headers }: RequestHead): boolean {
  const type = headers["content-type"] ?? "";
  return /^application\/(grpc|connect\+)/i.test(type) || "connect-protocol-version" in headers;
}

/** Whether a page of this origin was served by the port that the request came to. */
export function isOwnOrigin(request: RequestHead, origin: string): boolean {
  if (!URL.canParse(origin)) return false;
  const { host } = new URL(origin);
  const asked = headerOf(request, ":authority") ?? request.headers.host;
  if (host === "" || host !== asked?.toLowerCase()) return false;
  return !isLoopbackHost(request.socket.localAddress ?? "") || cannotBeRebound(origin);
}

/**
 * In DNS rebinding, a foreign site points its own name at us, so that its pages look like ours.
 * That needs a host name, so an IP address or `localhost` is safe.
 */
export function cannotBeRebound(origin: string): boolean {
  const { hostname } = new URL(origin);
  return isLoopbackHost(hostname) || isIP(stripBrackets(hostname)) !== 0;
}
