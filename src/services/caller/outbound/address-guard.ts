import { isIP } from "node:net";
import ipaddr from "ipaddr.js";
import { parseCidr, stripBrackets } from "../../../common/addresses.js";

type Address = ipaddr.IPv4 | ipaddr.IPv6;
type Range = [Address, number];

/** The IANA special-purpose registries, and multicast. Blocks inside a listed one are left out. */
const SPECIAL: readonly Range[] = [
  "0.0.0.0/8", // this network
  "10.0.0.0/8", // private
  "100.64.0.0/10", // carrier-grade NAT
  "127.0.0.0/8", // loopback
  "168.63.129.16/32", // not IANA's: Azure's host agent, reachable from every machine there
  "169.254.0.0/16", // link-local, where clouds keep their metadata service
  "172.16.0.0/12", // private
  "192.0.0.0/24", // protocol assignments
  "192.0.2.0/24", // documentation
  "192.31.196.0/24", // AS112
  "192.52.193.0/24", // multicast tunnels
  "192.88.99.0/24", // 6to4 relays
  "192.168.0.0/16", // private
  "192.175.48.0/24", // AS112
  "198.18.0.0/15", // benchmarking
  "198.51.100.0/24", // documentation
  "203.0.113.0/24", // documentation
  "224.0.0.0/4", // multicast
  "240.0.0.0/4", // reserved, and broadcast
  "2001::/23", // protocol assignments, Teredo among them
  "2001:db8::/32", // documentation
  "2002::/16", // 6to4
  "2620:4f:8000::/48", // AS112
  "3fff::/20", // documentation
].map(parseRange);

// Every special IPv6 block that is not listed above lies outside this range.
const GLOBAL_UNICAST = parseRange("2000::/3");
const MAPPED = parseRange("::ffff:0:0/96");
const NAT64 = parseRange("64:ff9b::/96");

/**
 * Returns the egress guard, which protects against server-side request forgery (SSRF). It allows an
 * address that is public unicast, or that is in one of the `allowed` ranges.
 */
export function createAddressGuard(allowed: readonly string[]): (address: string) => boolean {
  const ranges = allowed.map(parseRange);
  return (text) => {
    if (isIP(text) === 0 || text.includes("%")) return false;
    const address = destination(text);
    return isPublic(address) || ranges.some((range) => within(address, range));
  };
}

/** Whether `address` is in `range`, which is a CIDR or a bare address. */
export function inRange(address: string, range: string): boolean {
  return within(destination(address), parseRange(range));
}

/** The kernel reaches an IPv4-mapped address over IPv4, so it counts as that IPv4 address. */
function destination(text: string): Address {
  const address = parseAddress(text);
  return within(address, MAPPED) ? lastFourBytes(address) : address;
}

function isPublic(address: Address): boolean {
  if (SPECIAL.some((range) => within(address, range))) return false;
  if (address instanceof ipaddr.IPv4) return true;
  // An IPv6-only network reaches every IPv4 site through NAT64, so check the embedded address.
  if (within(address, NAT64)) return isPublic(lastFourBytes(address));
  const [, , , , flags = 0, marker] = address.parts;
  const isatap = (flags & 0xfcff) === 0 && marker === 0x5efe;
  return within(address, GLOBAL_UNICAST) && (!isatap || isPublic(lastFourBytes(address)));
}

function within(address: Address, [base, bits]: Range): boolean {
  return address.kind() === base.kind() && address.match(base, bits);
}

function lastFourBytes(address: Address): Address {
  return ipaddr.fromByteArray(address.toByteArray().slice(-4));
}

function parseAddress(text: string): Address {
  // URL normalizes the address first, because ipaddr.js misreads `::1.2.3.4` as `::ffff:1.2.3.4`.
  return ipaddr.parse(
    text.includes(":") ? stripBrackets(new URL(`http://[${text}]`).hostname) : text,
  );
}

/** A range of IPv4-mapped addresses becomes the IPv4 range that it stands for. */
function parseRange(text: string): Range {
  const cidr = parseCidr(text);
  if (cidr === undefined) throw new Error(`${text} is not an address range`);
  const address = parseAddress(cidr.address);
  const bits = cidr.prefixLength;
  const mapped = address instanceof ipaddr.IPv6 && address.isIPv4MappedAddress();
  return mapped && bits > 96 ? [lastFourBytes(address), bits - 96] : [address, bits];
}
