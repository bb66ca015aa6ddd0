import type { Socket } from "node:net";
import { createServer, type TLSSocket } from "node:tls";
import { DomainError, StartupError } from "../core/errors.js";
import type { Logger } from "../core/logger.js";
import type { SettingsOf } from "../core/settings.js";
import type { Exchange } from "../http/exchange.js";
import { openTlsFiles } from "../os/tls-files.js";
import { ARRIVAL_LIMIT_MS } from "./in-flight.js";
import type { serverSettings } from "./settings.js";

const PROBE_PAGE = /^\/(health|healthz|readyz)\/?$/;
const PROBE_RPC = "/grpc.health.v1.Health/Check";

// A property and not a WeakSet, since an HTTP/2 request shows only a proxy of its socket.
const IS_ADMITTED = Symbol("isAdmitted");
type MarkedSocket = Socket & { [IS_ADMITTED]?: boolean };

/** The TLS side of a port. */
export interface PortTls {
  /** Takes a connection whose first bytes are TLS. */
  accept(socket: Socket): void;
  /** Hears of each connection whose handshake is done. */
  onSecure(listener: (socket: TLSSocket) => void): void;
  /** Throws unless the request is a probe, or came over TLS with the certificate that is demanded. */
  admit(exchange: Exchange): void;
  close(): void;
}

/** Gives undefined if the settings ask for no TLS. */
export async function openPortTls(
  settings: SettingsOf<typeof serverSettings>,
  logger: Logger,
): Promise<PortTls | undefined> {
  const isMutual = settings.TLS_CLIENT_CA_FILE !== undefined;
  if (isMutual && settings.TLS_CERT_FILE === undefined)
    throw new StartupError("TLS_CLIENT_CA_FILE needs TLS_CERT_FILE and TLS_KEY_FILE");
  const names = { cert: "TLS_CERT_FILE", key: "TLS_KEY_FILE", ca: "TLS_CLIENT_CA_FILE" } as const;
  const files = await openTlsFiles({ names, settings, logger });
  if (files === undefined) return undefined;

  const server = createServer({
    ...files.current,
    ALPNProtocols: ["h2", "http/1.1"],
    handshakeTimeout: ARRIVAL_LIMIT_MS,
    requestCert: isMutual,
    // Probes have no certificate, so `admit` refuses requests and the handshake refuses nobody.
    rejectUnauthorized: false,
  });
  // This also replaces the ticket keys, so no session from before a change of CA is resumed.
  files.onRenewal((material) => server.setSecureContext(material));
  server.on("tlsClientError", (error: NodeJS.ErrnoException, socket) => {
    logger.debug({ cause: error.code }, "a TLS handshake failed");
    socket.destroy();
  });
  server.on("secureConnection", (socket: TLSSocket & MarkedSocket) => {
    socket.disableRenegotiation();
    // Node calls a resumed TLS 1.3 session authorized even if it never had a certificate.
    socket[IS_ADMITTED] =
      !isMutual || (socket.authorized && socket.getPeerX509Certificate() !== undefined);
  });

  return {
    accept: (socket) => void server.emit("connection", socket),
    onSecure: (listener) => void server.on("secureConnection", listener),
    admit(exchange) {
      const socket: MarkedSocket = exchange.head.socket;
      if (socket[IS_ADMITTED] !== true && !isOpenProbe(exchange)) throw refusalOf(socket);
    },
    close: files.close,
  };
}

function isOpenProbe({ tier, path, request: { method } }: Exchange): boolean {
  if (tier.name === "rpc") return path === PROBE_RPC;
  return (method === "GET" || method === "HEAD") && PROBE_PAGE.test(path);
}

function refusalOf(socket: MarkedSocket): DomainError {
  if (socket[IS_ADMITTED] === undefined) {
    const message = "this port takes https://; only the probes answer in cleartext";
    return new DomainError("permission_denied", "TLS_REQUIRED", message);
  }
  const message = "this port needs a valid client certificate from the CA in TLS_CLIENT_CA_FILE";
  return new DomainError("permission_denied", "CLIENT_CERTIFICATE_REQUIRED", message);
}
