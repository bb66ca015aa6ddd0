import { isIP, type Socket } from "node:net";
import type { SecureContext } from "node:tls";
import { addressNotAllowed, targetUnreachable } from "../domain/errors.js";
import { hostOf } from "../domain/target.js";
import type { CallDeadline } from "./call-deadline.js";
import type { Resolver } from "./resolver.js";
import { openTcp, startTls, WeakDhError } from "./socket-steps.js";
import { createClientContext } from "./trust.js";
import { openTunnel } from "./tunnel.js";
import { portOf } from "./url-parts.js";

export interface DialerOptions {
  readonly resolver: Resolver;
  readonly allowsAddress: (address: string) => boolean;
  /** Returns the PEM certificates to trust. It is called once, at the first TLS connection. */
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
  dial(route: Route, deadline: CallDeadline): Promise<Socket>;
  /** A proxy picks the address itself, so all of the name's addresses must pass the guard. */
  checkForProxy(url: URL, deadline: CallDeadline): Promise<void>;
}

/**
 * Creates the only code that opens outbound sockets. It connects to the addresses that it has
 * checked and never to a name, which prevents DNS rebinding.
 */
export function createDialer({ resolver, allowsAddress, trusted }: DialerOptions): Dialer {
  let certificates: string[] | undefined;
  const contexts = new Map<boolean, SecureContext>();

  function contextOf(offerDh: boolean): SecureContext {
    certificates ??= trusted();
    const context = contexts.get(offerDh) ?? createClientContext(certificates, offerDh);
    contexts.set(offerDh, context);
    return context;
  }

  async function addressesOf(
    url: URL,
    peer: string,
    deadline: CallDeadline,
  ): Promise<readonly string[]> {
    const host = hostOf(url);
    if (isIP(host) !== 0) return [host];
    const addresses = await deadline.run<readonly string[]>((resolve, reject) => {
      resolver(url.hostname).then(resolve, (error: NodeJS.ErrnoException) =>
        reject(targetUnreachable(`look-up of ${peer}: ${error.code ?? error.message}`)),
      );
      // The look-up is not cancelled, because other calls may share it.
      return () => {};
    });
    deadline.endPhase("dnsMs");
    if (addresses.length === 0) throw targetUnreachable(`look-up of ${peer}: no such host`);
    return addresses;
  }

  async function secured(
    socket: Socket,
    { url, offerHttp2, offerDh }: Attempt,
    deadline: CallDeadline,
  ): Promise<Socket> {
    deadline.endPhase("connectMs");
    if (url.protocol !== "https:") return socket;
    const secure = await deadline.run(
      startTls(socket, hostOf(url), contextOf(offerDh), offerHttp2),
    );
    deadline.endPhase("tlsMs");
    return secure;
  }

  async function dialDirect(attempt: Attempt, deadline: CallDeadline): Promise<Socket> {
    const { url } = attempt;
    const addresses = (await addressesOf(url, url.hostname, deadline)).filter(allowsAddress);
    if (addresses.length === 0) throw addressNotAllowed(hostOf(url));
    const tcp = await deadline.run(openTcp(addresses, portOf(url), url.host));
    return secured(tcp, attempt, deadline);
  }

  // The operator chose the proxy, so the guard does not apply to its own address.
  async function dialProxy(attempt: Attempt, proxy: URL, deadline: CallDeadline): Promise<Socket> {
    const { url } = attempt;
    const addresses = await addressesOf(proxy, "the proxy", deadline);
    const tcp = await deadline.run(openTcp(addresses, portOf(proxy), "the proxy"));
    const socket = await secured(tcp, { ...attempt, url: proxy, offerHttp2: false }, deadline);
    if (url.protocol !== "https:") return socket;
    await deadline.run(openTunnel(socket, proxy, url));
    return secured(socket, attempt, deadline);
  }

  function open(attempt: Attempt, deadline: CallDeadline): Promise<Socket> {
    const { proxy } = attempt;
    return proxy === undefined
      ? dialDirect(attempt, deadline)
      : dialProxy(attempt, proxy, deadline);
  }

  return {
    // Some servers support only Diffie-Hellman (DHE) ciphers, so we offer them. If the server's
    // group is too weak, we retry without them, since Go never offers them and would succeed.
    dial: (route, deadline) =>
      open({ ...route, offerDh: true }, deadline).catch((error) => {
        if (!(error instanceof WeakDhError)) throw error;
        return open({ ...route, offerDh: false }, deadline);
      }),
    async checkForProxy(url, deadline) {
      const addresses = await addressesOf(url, url.hostname, deadline);
      if (!addresses.every(allowsAddress)) throw addressNotAllowed(hostOf(url));
    },
  };
}
