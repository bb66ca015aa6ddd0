import { isIP } from "node:net";

/** An address range, such as `10.0.0.0/8`. */
export interface Cidr {
  /** The IPv4 or IPv6 address before the slash, exactly as it was written. */
  readonly address: string;
  readonly prefixLength: number;
}

/**
 * Parses a CIDR range, and returns undefined if the text is not one. An address without a slash is
 * a range that holds only that address.
 *
 * An IPv4-mapped range, such as `::ffff:10.0.0.0/104`, is returned as written, because its meaning
 * depends on the user. The caller's egress guard treats it as the IPv4 range. The gateway does not,
 * so such a range matches none of its IPv4 clients.
 */
export function parseCidr(text: string): Cidr | undefined {
  const [, address = "", length] = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const family = isIP(address);
  if (family === 0) return undefined;
  const addressBits = family === 4 ? 32 : 128;
  const prefixLength = Number(length ?? addressBits);
  return prefixLength <= addressBits ? { address, prefixLength } : undefined;
}

/** Removes the brackets that a URL puts around an IPv6 address. Any other host is left as it is. */
export function stripBrackets(host: string): string {
  return host.startsWith("[") && host.endsWith("]") ? host.slice(1, -1) : host;
}
