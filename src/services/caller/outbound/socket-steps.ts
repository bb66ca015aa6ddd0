import { connect, isIP, type Socket } from "node:net";
import { connect as connectTls, type SecureContext, type TLSSocket } from "node:tls";
import { targetUnreachable } from "../domain/errors.js";
import type { Step } from "./call-deadline.js";

const NEXT_ADDRESS_MS = 250;
// A name may have hundreds of addresses, and each attempt holds a socket.
const MAX_ATTEMPTS = 6;
const READ_BUFFER = Buffer.allocUnsafeSlow(64 * 1024);
// Newer versions of OpenSSL use the first code for a group that is too small to have a security
// level.
const WEAK_DH_CODES = [
  "ERR_SSL_UNKNOWN_SECURITY_BITS",
  "ERR_SSL_DH_KEY_TOO_SMALL",
  "ERR_TLS_DH_PARAM_SIZE",
];

/** The server chose a cipher with finite-field Diffie-Hellman, and a group too small to be safe. */
export class WeakDhError extends Error {}

/**
 * Connects to the first address that answers. Happy Eyeballs: if an address takes over 250 ms, the
 * next one is tried in parallel.
 */
export function openTcp(addresses: readonly string[], port: number, peer: string): Step<Socket> {
  return (resolve, reject) => {
    const waiting = alternateFamilies(addresses).slice(0, MAX_ATTEMPTS);
    const attempts = new Set<Socket>();
    let timer: NodeJS.Timeout | undefined;

    function stop(winner?: Socket): void {
      clearTimeout(timer);
      waiting.length = 0;
      for (const socket of attempts) if (socket !== winner) socket.destroy();
    }

    function tryNext(): void {
      clearTimeout(timer);
      const host = waiting.shift();
      if (host === undefined) return;
      const socket = connectTcp(host, port);
      attempts.add(socket);
      socket.once("connect", () => {
        stop(socket);
        resolve(socket);
      });
      socket.on("error", (error: NodeJS.ErrnoException) => {
        attempts.delete(socket);
        tryNext();
        if (attempts.size > 0) return;
        const cause = error.code === "ECONNREFUSED" ? "connection refused" : error.code;
        reject(targetUnreachable(`connect to ${peer}: ${cause}`));
      });
      if (waiting.length > 0) timer = setTimeout(tryNext, NEXT_ADDRESS_MS);
    }

    tryNext();
    return stop;
  };
}

/**
 * All sockets read into one buffer, which saves an allocation and a pass through the stream for
 * each read. So a `data` listener must copy the bytes that it keeps.
 */
function connectTcp(host: string, port: number): Socket {
  const callback = (length: number): boolean => {
    socket.emit("data", READ_BUFFER.subarray(0, length));
    return true;
  };
  const socket = connect({ host, port, noDelay: true, onread: { buffer: READ_BUFFER, callback } });
  return socket;
}

function alternateFamilies(addresses: readonly string[]): string[] {
  const family = isIP(addresses[0] ?? "");
  const first = addresses.filter((address) => isIP(address) === family);
  const other = addresses.filter((address) => isIP(address) !== family);
  return addresses.flatMap((_, index) => [first[index] ?? [], other[index] ?? []].flat());
}

export function startTls(
  plain: Socket,
  host: string,
  trust: SecureContext,
  offerHttp2: boolean,
): Step<TLSSocket> {
  return (resolve, reject) => {
    const socket = connectTls({
      socket: plain,
      host,
      servername: isIP(host) === 0 ? host : undefined,
      secureContext: trust,
      ALPNProtocols: offerHttp2 ? ["h2", "http/1.1"] : ["http/1.1"],
    });
    const stop = (): void => {
      socket.destroy();
      plain.destroy();
    };
    socket.once("secureConnect", () => resolve(socket));
    socket.on("error", (error: NodeJS.ErrnoException & { reason?: string }) => {
      stop();
      // OpenSSL's `message` is a line of its own source locations; `reason` is the readable part.
      const cause = `TLS with ${host}: ${error.reason ?? error.message}`;
      reject(
        WEAK_DH_CODES.includes(error.code ?? "")
          ? new WeakDhError(cause)
          : targetUnreachable(cause),
      );
    });
    return stop;
  };
}
