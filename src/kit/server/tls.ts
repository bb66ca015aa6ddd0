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

// The mark is a property of the socket. A WeakSet of sockets would not work, because an HTTP/2
// request exposes only a Proxy of its socket, which is a different object.
const IS_ADMITTED = Symbol("isAdmitted");
type MarkedSocket = Socket & { [IS_ADMITTED]?: boolean };

/** The TLS side of a port. */
export interface PortTls {
  /** Takes a connection whose first bytes are TLS. */
  accept(socket: Socket): void;
  /** Calls the listener for each connection that has completed its handshake. */
  onSecure(listener: (socket: TLSSocket) => void): void;
  /**
   * Throws unless the request is a probe, or came over TLS with any required client certificate.
   */
  admit(exchange: Exchange): void;
  close(): void;
}

/** Returns undefined if TLS is not configured. */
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
    // Probes have no client certificate, so the handshake accepts everyone and `admit` rejects
    // requests.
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
