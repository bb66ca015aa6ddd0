import { existsSync } from "node:fs";
import { isIP } from "node:net";
import { type ParameterReader, wrongParameter } from "./reader.js";

export interface Host {
  /** A name, an IP address, or the folder of a socket. The certificate is checked against it. */
  readonly name: string;
  /** The IP address to connect to, instead of resolving `name`. */
  readonly address?: string;
  readonly port: number;
  /** The timeout for the TCP handshake alone. */
  readonly dialMs?: number;
  /**
   * True for a default that the user did not name. After any failure on it, the next host is tried.
   */
  readonly guessed?: boolean;
}

export const USUAL_SOCKET_FOLDERS = ["/var/run/postgresql", "/tmp"];

export function socketPath({ name, address, port }: Host): string | undefined {
  return address === undefined && name.startsWith("/") ? `${name}/.s.PGSQL.${port}` : undefined;
}

export function readHosts(read: ParameterReader): Host[] {
  const [names = [], addresses = [], ports = []] = ["host", "hostaddr", "port"].map((name) =>
    read.text(name)?.split(","),
  );
  const count = Math.max(names.length, addresses.length, 1);
  if (names.length > 0 && addresses.length > 0 && names.length !== addresses.length) {
    throw wrongParameter("hostaddr", "one address for each host");
  }
  if (ports.length > 1 && ports.length !== count) {
    throw wrongParameter("port", "one number, or one for each host");
  }
  return Array.from({ length: count }, (_, at): Host[] => {
    const port = readPort(ports[ports.length > 1 ? at : 0]);
    const address = addresses[at] || undefined;
    if (address !== undefined && !isIP(address)) throw wrongParameter("hostaddr", "IP addresses");
    const name = names[at] || address;
    return name === undefined ? localHosts(port) : [{ name, address, port }];
  }).flat();
}

function readPort(text: string | undefined): number {
  const port = Number(text || 5432);
  if (Number.isInteger(port) && port >= 1 && port <= 65_535) return port;
  throw wrongParameter("port", "a number from 1 to 65535");
}

/** With no host, libpq uses the local socket and node-postgres uses localhost. We try both. */
function localHosts(port: number): Host[] {
  const sockets = USUAL_SOCKET_FOLDERS.map((name) => ({ name, port, guessed: true }));
  return [
    ...sockets.filter((host) => existsSync(socketPath(host) ?? "")),
    { name: "localhost", port },
  ];
}
