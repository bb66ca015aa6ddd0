import { Resolver as DnsClient } from "node:dns/promises";
import { readFile } from "node:fs/promises";
import { isIP } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

/**
 * Returns a name's addresses, best first. If there are none, it rejects or returns an empty list.
 */
export type Resolver = (hostname: string) => Promise<readonly string[]>;

export interface SystemResolverOptions {
  readonly hostsFile?: string;
  readonly resolvConfFile?: string;
  /** DNS servers to ask in place of the system's. */
  readonly servers?: readonly string[];
}

interface NameSettings {
  readonly hosts: Map<string, string[]>;
  readonly searchDomains: readonly string[];
  readonly ndots: number;
}

const HOSTS_FILE =
  process.platform === "win32"
    ? `${process.env.SystemRoot}\\System32\\drivers\\etc\\hosts`
    : "/etc/hosts";
const REREAD_MS = 5000;
// Some DNS servers never answer IPv6 queries, so we wait only this long once we have IPv4
// addresses.
const IPV6_GRACE_MS = 50;
const NO_SUCH_NAME = new Set(["ENOTFOUND", "ENODATA"]);

/**
 * Looks in the hosts file, and then queries DNS with the system's search domains. It avoids
 * `dns.lookup`, which blocks a thread of libuv's small pool, so that two slow names can stall all
 * other look-ups.
 */
export function createSystemResolver(options: SystemResolverOptions = {}): {
  resolve: Resolver;
  close(): void;
} {
  const dns = new DnsClient({ timeout: 1000, tries: 3 });
  if (options.servers !== undefined) dns.setServers(options.servers);
  const running = new Map<string, Promise<string[]>>();
  let settings: Promise<NameSettings> | undefined;
  let readAtMs = 0;

  async function query(name: string): Promise<string[]> {
    const ipv6 = dns.resolve6(name).catch((): string[] => []);
    const ipv4 = await dns.resolve4(name).catch(async (error: NodeJS.ErrnoException) => {
      if (NO_SUCH_NAME.has(error.code ?? "") || (await ipv6).length > 0) return [];
      throw error;
    });
    if (ipv4.length === 0) return ipv6;
    return [...ipv4, ...(await Promise.race([ipv6, sleep(IPV6_GRACE_MS, [])]))];
  }

  async function lookUp(hostname: string): Promise<string[]> {
    if (settings === undefined || performance.now() - readAtMs > REREAD_MS) {
      settings = readNameSettings(options);
      readAtMs = performance.now();
    }
    const { hosts, searchDomains, ndots } = await settings;
    const name = hostname.replace(/\.$/, "");
    const listed = hosts.get(name);
    if (listed !== undefined) return listed;
    if (/(^|\.)localhost$/.test(name)) return ["127.0.0.1", "::1"];

    const searched = name === hostname ? searchDomains.map((domain) => `${name}.${domain}`) : [];
    const candidates = name.split(".").length > ndots ? [name, ...searched] : [...searched, name];
    let failure: unknown;
    for (const candidate of candidates) {
      try {
        const addresses = await query(candidate);
        if (addresses.length > 0) return addresses;
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code === "ECANCELLED") throw error;
        failure ??= error;
      }
    }
    if (failure !== undefined) throw failure;
    return [];
  }

  return {
    resolve(hostname) {
      let lookup = running.get(hostname);
      if (lookup === undefined) {
        lookup = lookUp(hostname).finally(() => running.delete(hostname));
        running.set(hostname, lookup);
      }
      return lookup;
    },
    close: () => dns.cancel(),
  };
}

async function readNameSettings(options: SystemResolverOptions): Promise<NameSettings> {
  const hosts = new Map<string, string[]>();
  for (const [address = "", ...names] of await readWords(options.hostsFile ?? HOSTS_FILE)) {
    if (isIP(address) === 0) continue;
    for (const name of names) hosts.set(name, [...(hosts.get(name) ?? []), address]);
  }
  let searchDomains: string[] = [];
  let ndots = 1;
  for (const [key, ...values] of await readWords(options.resolvConfFile ?? "/etc/resolv.conf")) {
    if (key === "search" || key === "domain") searchDomains = values.filter((name) => name !== ".");
    if (key === "options") ndots = Number(/ndots:(\d+)/.exec(values.join(" "))?.[1] ?? ndots);
  }
  return { hosts, searchDomains, ndots };
}

/** The words of each line, without comments. A missing file has none. */
async function readWords(path: string): Promise<string[][]> {
  const text = await readFile(path, "utf8").catch(() => "");
  return text
    .toLowerCase()
    .split("\n")
    .map((line) =>
      line
        .replace(/[#;].*/s, "")
        .trim()
        .split(/\s+/),
    );
}
