import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { connect, isIP, type Socket } from "node:net";
import { checkServerIdentity, connect as connectTls, type PeerCertificate } from "node:tls";
import { type Host, socketPath } from "../connection-string/hosts.js";
import type { TlsOptions } from "../connection-string/tls-options.js";

export type Encryption = TlsOptions["attempts"][number];

const SSL_REQUEST = Buffer.from([0, 0, 0, 8, 4, 210, 22, 47]);

/** The server was reached, but TLS negotiation failed. */
export class TlsError extends Error {}

/**
 * Opens a socket that is ready for PostgreSQL's first message. Aborting `signal` destroys the
 * socket, even after this has returned.
 */
export async function openSocket(
  host: Host,
  encryption: Encryption,
  tls: TlsOptions,
  signal: AbortSignal,
): Promise<Socket> {
  signal.throwIfAborted();
  const path = socketPath(host);
  const plain = path ? connect(path) : connect(host.port, host.address ?? host.name);
  plain.setTimeout(host.dialMs ?? 0, () => plain.destroy(new Error(`${host.address} is silent`)));
  // The socket can be unreferenced, because the caller's timeout keeps the process alive.
  await once(guarded(plain.unref(), signal), "connect");
  plain.setTimeout(0);
  if (encryption === "cleartext") return plain;
  try {
    if (tls.direct || (await offersTls(plain))) {
      const secure = guarded(startTls(plain, host.name, tls), signal);
      await once(secure, "secureConnect");
      return secure;
    }
    if (encryption === "tls-if-offered") return plain;
    throw new Error("the server does not offer TLS, which sslmode requires");
  } catch (error) {
    plain.destroy();
    throw new TlsError((error as Error).message);
  }
}

function guarded<Stream extends Socket>(socket: Stream, signal: AbortSignal): Stream {
  signal.addEventListener("abort", () => socket.destroy(signal.reason));
  // Code that awaits the socket gets its errors. This listener keeps an error at any other time
  // from crashing the process.
  return socket.on("error", (error: Error & { library?: string; reason?: string }) => {
    // OpenSSL's own message is several lines of codes and source files.
    if (error.library !== undefined) error.message = `TLS failed: ${error.reason}`;
  });
}

function offersTls(socket: Socket): Promise<boolean> {
  return new Promise((resolve, reject) => {
    socket.once("error", reject);
    socket.once("close", () => reject(new Error("the server closed the connection")));
    socket.once("data", (data: Buffer) => {
      // The answer must be exactly one letter. Further bytes are unencrypted, and an attacker could
      // have injected them.
      const answer = data.toString("latin1");
      if (answer === "S" || answer === "N") resolve(answer === "S");
      else reject(new Error("the server's answer to a request for TLS is not PostgreSQL's"));
    });
    socket.write(SSL_REQUEST);
  });
}

function startTls(socket: Socket, name: string, tls: TlsOptions): Socket {
  return connectTls({
    socket,
    secureContext: tls.context(),
    servername: tls.sendName && !isIP(name) ? name : undefined,
    ALPNProtocols: tls.direct ? ["postgresql"] : undefined,
    rejectUnauthorized: tls.verify !== "nothing",
    checkServerIdentity: (_, certificate) =>
      tls.verify === "chain-and-name" ? checkName(name, certificate) : undefined,
  });
}

/** Unlike Node, libpq also finds an IP address among the DNS names, or in the common name. */
function checkName(name: string, certificate: PeerCertificate): Error | undefined {
  const mismatch = checkServerIdentity(name, certificate);
  if (mismatch === undefined || !isIP(name)) return mismatch;
  const subject = certificate.subjectaltname?.includes("IP Address:") ? "never" : "always";
  const found = new X509Certificate(certificate.raw).checkHost(name, { subject, wildcards: false });
  return found === undefined ? mismatch : undefined;
}
