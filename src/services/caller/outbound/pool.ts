import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import type { OutboundConnection } from "./connection.js";
import { Http1Connection } from "./http1/connection.js";
import { Http2Connection } from "./http2/connection.js";

/** The limit covers all origins together, so that calling many hosts does not use more sockets. */
export const MAX_IDLE_CONNECTIONS = 256;
// One timer serves all connections: each is closed after 25 to 30 s without a request.
const SWEEP_MS = 5000;
const IDLE_SWEEPS = 6;

export interface Pool {
  /** Wraps a new socket in a connection, which counts as in use until it is released. */
  adopt(origin: string, socket: Socket): OutboundConnection;
  /**
   * Takes the origin's most recently used idle connection, which the server is least likely to have
   * closed.
   */
  take(origin: string): OutboundConnection | undefined;
  release(connection: OutboundConnection): void;
  close(): void;
}

export function createPool(onDoubtfulReply: () => void): Pool {
  const byOrigin = new Map<string, OutboundConnection[]>();
  /**
   * The idle connections, oldest first. Each maps to the value of `sweeps` when it was released.
   */
  const idleSince = new Map<OutboundConnection, number>();
  let sweeps = 0;
  let closed = false;

  const sweeper = setInterval(() => {
    sweeps += 1;
    for (const [connection, since] of idleSince) {
      if (sweeps - since >= IDLE_SWEEPS) evict(connection);
    }
  }, SWEEP_MS).unref();

  function remove(connection: OutboundConnection): void {
    if (!idleSince.delete(connection)) return;
    const idle = byOrigin.get(connection.origin) ?? [];
    if (idle.at(-1) === connection) idle.pop();
    else idle.splice(idle.indexOf(connection), 1);
    if (idle.length === 0) byOrigin.delete(connection.origin);
  }

  function evict(connection: OutboundConnection): void {
    remove(connection);
    connection.destroy();
  }

  return {
    adopt(origin, socket) {
      // For an http target, a TLS socket belongs to the proxy, so its certificate is ignored.
      const tls = origin.startsWith("https:") && socket instanceof TLSSocket ? socket : undefined;
      const options = { origin, socket, tlsExpiresAt: tls ? expiryOf(tls) : 0, onDoubtfulReply };
      const connection =
        tls?.alpnProtocol === "h2" ? new Http2Connection(options) : new Http1Connection(options);
      socket.once("close", () => remove(connection));
      return connection;
    },
    take(origin) {
      for (;;) {
        const connection = byOrigin.get(origin)?.at(-1);
        if (connection === undefined) return undefined;
        remove(connection);
        if (connection.usable) return connection;
        connection.destroy();
      }
    },
    release(connection) {
      if (closed || !connection.usable) {
        connection.destroy();
        return;
      }
      const idle = byOrigin.get(connection.origin);
      if (idle === undefined) byOrigin.set(connection.origin, [connection]);
      else idle.push(connection);
      idleSince.set(connection, sweeps);
      if (idleSince.size > MAX_IDLE_CONNECTIONS)
        evict(idleSince.keys().next().value as OutboundConnection);
    },
    close() {
      closed = true;
      clearInterval(sweeper);
      for (const connection of idleSince.keys()) evict(connection);
    },
  };
}

function expiryOf(socket: TLSSocket): number {
  return Math.floor(Date.parse(socket.getPeerCertificate()?.valid_to) / 1000) || 0;
}
