import { isIP } from "node:net";
import ipaddr from "ipaddr.js";
import { parseCidr, stripBrackets } from "../../common/addresses.js";
import { type HttpRequest, headerOf } from "../../kit/http/exchange.js";
import { cannotBeRebound, isOwnOrigin, pageOriginOf } from "../../kit/http/origin.js";

type Address = ipaddr.IPv4 | ipaddr.IPv6;

const RELAY_HEADERS = [
  "forwarded",
  "via",
  "x-real-ip",
  "x-forwarded-for",
  "x-forwarded-host",
  "x-forwarded-proto",
];

export interface ClientNetwork {
  /** The client's address. For IPv6 it is the /64, because one host can use a whole subnet. */
  readonly network: string;
  readonly isInternal: boolean;
  readonly mayReadMetrics: boolean;
  /** Whether the connection itself comes from a trusted proxy. */
  readonly isViaTrustedProxy: boolean;
}

const UNKNOWN_CLIENT: ClientNetwork = {
  network: "unknown",
  isInternal: false,
  mayReadMetrics: false,
  isViaTrustedProxy: false,
};

export interface NetworkPolicy {
  readonly trustedProxies: readonly string[];
  readonly internalCidrs: readonly string[];
  readonly metricsCidrs: readonly string[];
}

/**
 * Returns a function that finds a request's client address and what that address may do.
 * `X-Forwarded-For` is used only as far as trusted proxies wrote it.
 */
export function createClientFinder(policy: NetworkPolicy): (request: HttpRequest) => ClientNetwork {
  const isTrusted = matcherOf(policy.trustedProxies);
  const isInside = matcherOf(policy.internalCidrs);
  const isScraper = matcherOf([...policy.internalCidrs, ...policy.metricsCidrs]);

  return (request) => {
    let address = parse(request.socket.remoteAddress ?? "");
    if (address === undefined) return UNKNOWN_CLIENT;
    const isViaTrustedProxy = isTrusted(address);

    // Read X-Forwarded-For from the right. Each trusted proxy reports the address that connected to
    // it. Entries that are left over could be forged, so that client is not internal.
    const hops = headerOf(request, "x-forwarded-for")?.split(",") ?? [];
    let hasUnknownRelay =
      hops.length === 0 && RELAY_HEADERS.some((name) => name in request.headers);
    while (hops.length > 0 && !hasUnknownRelay) {
      const earlier: Address | undefined = isTrusted(address) ? parse(hops.pop() ?? "") : undefined;
      hasUnknownRelay = earlier === undefined;
      address = earlier ?? address;
    }
    // By default, nginx forwards a request without a header that names the client, so an outside
    // client would look internal. The only sign of such a proxy is that it speaks HTTP/1.0.
    const isBareProxy = request.httpVersion === "1.0" || request.httpVersionMajor === 0;
    const addressCounts = !hasUnknownRelay && !isBareProxy && !isFromForeignPage(request);
    return {
      network:
        address instanceof ipaddr.IPv6 ? address.parts.slice(0, 4).join(":") : address.toString(),
      isInternal: addressCounts && isInside(address),
      mayReadMetrics: addressCounts && isScraper(address),
      isViaTrustedProxy,
    };
  };
}

function isFromForeignPage(request: HttpRequest): boolean {
  // A browser's cross-site GET may have no Origin header, but it does have Sec-Fetch-Site.
  const site = headerOf(request, "sec-fetch-site") ?? "none";
  if (site !== "none" && site !== "same-origin") return true;
  const origin = pageOriginOf(request);
  return origin !== undefined && !(isOwnOrigin(request, origin) && cannotBeRebound(origin));
}

/** Parses an IP address. It ignores a port, which some proxies add. */
function parse(text: string): Address | undefined {
  const bare = stripBrackets(text.trim().replace(/^(\[.*\]|[\d.]+):\d+$/, "$1"));
  return isIP(bare) !== 0 && ipaddr.isValid(bare) ? ipaddr.process(bare) : undefined;
}

function matcherOf(cidrs: readonly string[]): (address: Address) => boolean {
  const ranges = cidrs.map((text): [Address, number] => {
    const cidr = parseCidr(text);
    if (cidr === undefined) throw new Error(`${text} is not an address range`);
    return [ipaddr.parse(cidr.address), cidr.prefixLength];
  });
  return (address) =>
    ranges.some((range) => range[0].kind() === address.kind() && address.match(range));
}
