import { isIP, type Socket } from "node:net";
import type { SecureContext } from "node:tls";
import { addressNotAllowed, targetUnreachable } from "../domain/errors.js";
import { hostOf } from "../domain/target.js";
import type { Flight } from "./flight.js";
import type { Resolver } from "./resolver.js";
import { openTcp, startTls, WeakDh } from "./socket-steps.js";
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

interface Attempt extends Route {
  readonly offerDh: boolean;
}

export interface Dialer {
  /** Opens a socket that is ready for a request to the route's URL. */
  dial(route: Route, flight: Flight): Promise<Socket>;
  /** A proxy picks the address itself, so all of the name's addresses must pass the guard. */
  checkForProxy(url: URL, flight: Flight): Promise<void>;
}

/** The only place that opens sockets. It dials the very addresses that it checked, never a name. */
export function createDialer({ resolver, allowsAddress, trusted }: DialerOptions): Dialer {
  let certificates: string[] | undefined;
  const contexts = new Map<boolean, SecureContext>();

  function contextOf(offerDh: boolean): SecureContext {
    certificates ??= trusted();
    const context = contexts.get(offerDh) ?? createClientContext(certificates, offerDh);
    contexts.set(offerDh, context);
    return context;
  }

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
    { url, offerHttp2, offerDh }: Attempt,
    flight: Flight,
  ): Promise<Socket> {
    flight.endPhase("connectMs");
    if (url.protocol !== "https:") return socket;
    const secure = await flight.run(startTls(socket, hostOf(url), contextOf(offerDh), offerHttp2));
    flight.endPhase("tlsMs");
    return secure;
  }

  async function dialDirect(attempt: Attempt, flight: Flight): Promise<Socket> {
    const { url } = attempt;
    const addresses = (await addressesOf(url, url.hostname, flight)).filter(allowsAddress);
    if (addresses.length === 0) throw addressNotAllowed(hostOf(url));
    const tcp = await flight.run(openTcp(addresses, portOf(url), url.host));
    return secured(tcp, attempt, flight);
  }

  // The operator chose the proxy, so the guard does not apply to its own address.
  async function dialProxy(attempt: Attempt, proxy: URL, flight: Flight): Promise<Socket> {
    const { url } = attempt;
    const addresses = await addressesOf(proxy, "the proxy", flight);
    const tcp = await flight.run(openTcp(addresses, portOf(proxy), "the proxy"));
    const socket = await secured(tcp, { ...attempt, url: proxy, offerHttp2: false }, flight);
    if (url.protocol !== "https:") return socket;
    await flight.run(openTunnel(socket, proxy, url));
    return secured(socket, attempt, flight);
  }

  function open(attempt: Attempt, flight: Flight): Promise<Socket> {
    const { proxy } = attempt;
    return proxy === undefined ? dialDirect(attempt, flight) : dialProxy(attempt, proxy, flight);
  }

  return {
    // Go offers no Diffie-Hellman, so it never meets a weak group. Some servers have nothing else.
    dial: (route, flight) =>
      open({ ...route, offerDh: true }, flight).catch((error) => {
        if (!(error instanceof WeakDh)) throw error;
        return open({ ...route, offerDh: false }, flight);
      }),
    async checkForProxy(url, flight) {
      const addresses = await addressesOf(url, url.hostname, flight);
      if (!addresses.every(allowsAddress)) throw addressNotAllowed(hostOf(url));
    },
  };
}
