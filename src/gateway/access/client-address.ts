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
  /** The client's address, or its /64 in IPv6, where one host commands a whole subnet. */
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

/** Makes the function that tells who sent a request. Only trusted proxies are believed. */
export function createClientFinder(policy: NetworkPolicy): (request: HttpRequest) => ClientNetwork {
  const isTrusted = matcherOf(policy.trustedProxies);
  const isInside = matcherOf(policy.internalCidrs);
  const isScraper = matcherOf([...policy.internalCidrs, ...policy.metricsCidrs]);

  return (request) => {
    let address = parse(request.socket.remoteAddress ?? "");
    if (address === undefined) return UNKNOWN_CLIENT;
    const isViaTrustedProxy = isTrusted(address);

    // Each trusted proxy vouches for the hop before it. Whatever is left over is hearsay.
    const hops = headerOf(request, "x-forwarded-for")?.split(",") ?? [];
    let hasUnknownRelay =
      hops.length === 0 && RELAY_HEADERS.some((name) => name in request.headers);
    while (hops.length > 0 && !hasUnknownRelay) {
      const earlier: Address | undefined = isTrusted(address) ? parse(hops.pop() ?? "") : undefined;
      hasUnknownRelay = earlier === undefined;
      address = earlier ?? address;
    }
    // A bare proxy_pass in nginx adds no header. Only its HTTP/1.0 gives it away.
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
  // A browser's GET to another site may have no Origin, but it says that it crosses sites.
  const site = headerOf(request, "sec-fetch-site") ?? "none";
  if (site !== "none" && site !== "same-origin") return true;
  const origin = pageOriginOf(request);
  return origin !== undefined && !(isOwnOrigin(request, origin) && cannotBeRebound(origin));
}

/** Some proxies add the port. */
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
