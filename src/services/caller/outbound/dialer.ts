import { isIP, type Socket } from "node:net";
import type { SecureContext } from "node:tls";
import { addressNotAllowed, targetUnreachable } from "../domain/errors.js";
import { hostOf } from "../domain/target.js";
import type { Flight } from "./flight.js";
import type { Resolver } from "./resolver.js";
import { openTcp, startTls } from "./socket-steps.js";
import { createClientContext } from "./trust.js";
import { openTunnel } from "./tunnel.js";
import { portOf } from "./url-parts.js";

export interface DialerOptions {
  readonly resolver: Resolver;
  readonly allowsAddress: (address: string) => boolean;
  /** The PEM certificates to trust. Asked once, at the first TLS connection. */
  readonly trusted: () => string[];
}

export interface Route {
  readonly url: URL;
  readonly proxy: URL | undefined;
  readonly offerHttp2: boolean;
}

export interface Dialer {
  /** Opens a socket that is ready for a request to the route's URL. */
  dial(route: Route, flight: Flight): Promise<Socket>;
  /** A proxy picks the address itself, so all of the name's addresses must pass the guard. */
  checkForProxy(url: URL, flight: Flight): Promise<void>;
}

/** The only place that opens sockets. It dials the very addresses that it checked, never a name. */
export function createDialer({ resolver, allowsAddress, trusted }: DialerOptions): Dialer {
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

  async function secured(
    socket: Socket,
    url: URL,
    offerHttp2: boolean,
    flight: Flight,
  ): Promise<Socket> {
    flight.endPhase("connectMs");
    if (url.protocol !== "https:") return socket;
    trust ??= createClientContext(trusted());
    const secure = await flight.run(startTls(socket, hostOf(url), trust, offerHttp2));
    flight.endPhase("tlsMs");
    return secure;
  }

  async function dialDirect({ url, offerHttp2 }: Route, flight: Flight): Promise<Socket> {
    const addresses = (await addressesOf(url, url.hostname, flight)).filter(allowsAddress);
    if (addresses.length === 0) throw addressNotAllowed(hostOf(url));
    const tcp = await flight.run(openTcp(addresses, portOf(url), url.host));
    return secured(tcp, url, offerHttp2, flight);
  }

  // The operator chose the proxy, so the guard does not apply to its own address.
  async function dialProxy(
    { url, offerHttp2 }: Route,
    proxy: URL,
    flight: Flight,
  ): Promise<Socket> {
    const addresses = await addressesOf(proxy, "the proxy", flight);
    const tcp = await flight.run(openTcp(addresses, portOf(proxy), "the proxy"));
    const socket = await secured(tcp, proxy, false, flight);
    if (url.protocol !== "https:") return socket;
    await flight.run(openTunnel(socket, proxy, url));
    return secured(socket, url, offerHttp2, flight);
  }

  return {
    dial: (route, flight) =>
      route.proxy === undefined ? dialDirect(route, flight) : dialProxy(route, route.proxy, flight),
    async checkForProxy(url, flight) {
      const addresses = await addressesOf(url, url.hostname, flight);
      if (!addresses.every(allowsAddress)) throw addressNotAllowed(hostOf(url));
    },
  };
}
