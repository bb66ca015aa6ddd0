import { isIP, type Socket } from "node:net";
import { createSecureContext, type SecureContext, type TLSSocket } from "node:tls";
import { addressNotAllowed, targetUnreachable } from "../domain/errors.js";
import { hostOf } from "../domain/target.js";
import type { Flight } from "./flight.js";
import type { Resolver } from "./resolver.js";
import { openTcp, openTunnel, startTls } from "./socket-steps.js";
import { portOf } from "./url-parts.js";

export interface DialerOptions {
  readonly resolver: Resolver;
  readonly allowsAddress: (address: string) => boolean;
  /** PEM certificates to trust in place of Node's. */
  readonly ca?: string;
}

export interface Dialer {
  /** Opens a socket that is ready for a request to `url`. */
  dial(url: URL, proxy: URL | undefined, flight: Flight): Promise<Socket>;
  /** A proxy picks the address itself, so all of the name's addresses must pass the guard. */
  checkForProxy(url: URL, flight: Flight): Promise<void>;
}

/** The only place that opens sockets. It dials the very addresses that it checked, never a name. */
export function createDialer({ resolver, allowsAddress, ca }: DialerOptions): Dialer {
  let trust: SecureContext | undefined;

  async function addressesOf(url: URL, peer: string, flight: Flight): Promise<readonly string[]> {
    const host = hostOf(url);
    if (isIP(host) !== 0) return [host];
    const addresses = await flight.run<readonly string[]>((resolve, reject) => {
      resolver(url.hostname).then(resolve, (error: NodeJS.ErrnoException) =>
        reject(targetUnreachable(`look-up of ${peer}: ${error.code ?? error.message}`)),
      );
      // Other calls may share the look-up, so it is left to end by itself.
      return () => {};
    });
    flight.endPhase("dnsMs");
    if (addresses.length === 0) throw targetUnreachable(`look-up of ${peer}: no such host`);
    return addresses;
  }

  async function secured(socket: Socket, url: URL, flight: Flight): Promise<Socket> {
    flight.endPhase("connectMs");
    if (url.protocol !== "https:") return socket;
    trust ??= createSecureContext({ ca });
    const secure: TLSSocket = await flight.run(startTls(socket, hostOf(url), trust));
    flight.endPhase("tlsMs");
    return secure;
  }

  async function dialDirect(url: URL, flight: Flight): Promise<Socket> {
    const addresses = (await addressesOf(url, url.hostname, flight)).filter(allowsAddress);
    if (addresses.length === 0) throw addressNotAllowed(hostOf(url));
    return secured(await flight.run(openTcp(addresses, portOf(url), url.host)), url, flight);
  }

  // The operator chose the proxy, so the guard does not apply to its own address.
  async function dialProxy(url: URL, proxy: URL, flight: Flight): Promise<Socket> {
    const addresses = await addressesOf(proxy, "the proxy", flight);
    const tcp = await flight.run(openTcp(addresses, portOf(proxy), "the proxy"));
    const socket = await secured(tcp, proxy, flight);
    if (url.protocol !== "https:") return socket;
    await flight.run(openTunnel(socket, proxy, url));
    return secured(socket, url, flight);
  }

  return {
    dial: (url, proxy, flight) =>
      proxy === undefined ? dialDirect(url, flight) : dialProxy(url, proxy, flight),
    async checkForProxy(url, flight) {
      const addresses = await addressesOf(url, url.hostname, flight);
      if (!addresses.every(allowsAddress)) throw addressNotAllowed(hostOf(url));
    },
  };
}
