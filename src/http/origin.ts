import { isIP } from "node:net";
import { type HttpRequest, headerOf } from "./exchange.js";

const LOOPBACK_ADDRESS = /^(::ffff:)?127\.\d+\.\d+\.\d+$|^::1$/;

/** Whether a host name or address, with or without brackets, can only mean this machine. */
export function isLoopbackHost(host: string): boolean {
  return /(^|\.)localhost$/.test(host) || LOOPBACK_ADDRESS.test(unbracket(host));
}

/** Whether a page of this origin was served by the port that the request came to. */
export function isOwnOrigin(request: HttpRequest, origin: string): boolean {
  if (!URL.canParse(origin)) return false;
  const { host, hostname } = new URL(origin);
  const asked = headerOf(request, ":authority") ?? request.headers.host;
  if (host === "" || host !== asked?.toLowerCase()) return false;
  // A foreign site can point its own name at 127.0.0.1, and its pages then pass the test above.
  const onLoopback = isLoopbackHost(request.socket.localAddress ?? "");
  return !onLoopback || isLoopbackHost(hostname) || isIP(unbracket(hostname)) !== 0;
}

function unbracket(host: string): string {
  return host.startsWith("[") ? host.slice(1, -1) : host;
}
