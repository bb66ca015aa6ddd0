import { isIP } from "node:net";
import { parseCidr } from "../../../common/addresses.js";
import { targetUnreachable } from "../domain/errors.js";
import { hostOf, normalizeHost } from "../domain/target.js";
import { inRange } from "./address-guard.js";
import { portOf } from "./url-parts.js";

/** The proxy through which a URL is fetched, or undefined to go direct. */
export type ProxyChooser = (url: URL) => URL | undefined;

type Exemption = (host: string, port: number) => boolean;

const LOOPBACK = "localhost,127.0.0.0/8,::1";

/** Reads HTTP_PROXY, HTTPS_PROXY and NO_PROXY, or their lower-case forms, by Go's rules. */
export function createProxyChooser(env: NodeJS.ProcessEnv): ProxyChooser {
  const read = (name: string): string => (env[name] || env[name.toLowerCase()] || "").trim();
  const forHttp = parseProxy(read("HTTP_PROXY"));
  const forHttps = parseProxy(read("HTTPS_PROXY"));
  const exemptions = `${LOOPBACK},${read("NO_PROXY")}`.split(/[\s,]+/).map(parseExemption);

  return (url) => {
    const secure = url.protocol === "https:";
    const proxy = secure ? forHttps : forHttp;
    if (proxy === undefined) return undefined;
    const host = hostOf(url);
    if (exemptions.some((exempts) => exempts(host, portOf(url)))) return undefined;
    // An unsupported proxy fails the call instead of the start, because the variable may be meant
    // for other programs.
    if (proxy === "unusable") {
      const name = secure ? "HTTPS_PROXY" : "HTTP_PROXY";
      throw targetUnreachable(`${name} takes an http:// or https:// URL`);
    }
    return proxy;
  };
}

function parseProxy(text: string): URL | "unusable" | undefined {
  if (text === "") return undefined;
  const url = URL.parse(text.includes("://") ? text : `http://${text}`);
  return url?.protocol === "http:" || url?.protocol === "https:" ? url : "unusable";
}

function parseExemption(entry: string): Exemption {
  if (entry === "*") return () => true;
  // Go accepts any number of leading zeros in a prefix length.
  const range = entry.replace(/\/0+(?=\d)/, "/");
  if (range.includes("/") && parseCidr(range) !== undefined) {
    return (host) => isIP(host) !== 0 && inRange(host, range);
  }
  const [, pattern = entry, onlyPort] = /^([^:]+|\[.+\]):(\d+)$/.exec(entry) ?? [];
  const name = normalizeHost(pattern.replace(/^\*?\./, ""));
  if (name === undefined) return () => false;
  const subdomainsOnly = /^\*?\./.test(pattern);
  return (host, port) =>
    (onlyPort === undefined || Number(onlyPort) === port) &&
    (host.endsWith(`.${name}`) || (host === name && !subdomainsOnly));
}
