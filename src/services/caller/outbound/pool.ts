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

interface IdleConnection {
  readonly connection: OutboundConnection;
  readonly releasedAtSweep: number;
}

export function createPool(onDoubtfulReply: () => void): Pool {
  // Oldest first. The list is short enough to search, and a Map that changed with every call would
  // fill V8's old generation with discarded hash tables.
  const idle: IdleConnection[] = [];
  let sweeps = 0;
  let closed = false;

  const sweeper = setInterval(() => {
    sweeps += 1;
    while (idle[0] !== undefined && sweeps - idle[0].releasedAtSweep >= IDLE_SWEEPS) evictOldest();
  }, SWEEP_MS).unref();

  function evictOldest(): void {
    idle.shift()?.connection.destroy();
  }

  function removeNewest(
    matches: (connection: OutboundConnection) => boolean,
  ): OutboundConnection | undefined {
    const index = idle.findLastIndex(({ connection }) => matches(connection));
    return index < 0 ? undefined : idle.splice(index, 1)[0]?.connection;
  }

  return {
    adopt(origin, socket) {
      // For an http target, a TLS socket belongs to the proxy, so its certificate is ignored.
      const tls = origin.startsWith("https:") && socket instanceof TLSSocket ? socket : undefined;
      const options = { origin, socket, tlsExpiresAt: tls ? expiryOf(tls) : 0, onDoubtfulReply };
      const connection =
        tls?.alpnProtocol === "h2" ? new Http2Connection(options) : new Http1Connection(options);
      socket.once("close", () => removeNewest((other) => other === connection));
      return connection;
    },
    take(origin) {
      for (;;) {
        const connection = removeNewest((other) => other.origin === origin);
        if (connection === undefined || connection.usable) return connection;
        connection.destroy();
      }
    },
    release(connection) {
      if (closed || !connection.usable) {
        connection.destroy();
        return;
      }
      idle.push({ connection, releasedAtSweep: sweeps });
      if (idle.length > MAX_IDLE_CONNECTIONS) evictOldest();
    },
    close() {
      closed = true;
      clearInterval(sweeper);
      while (idle.length > 0) evictOldest();
    },
  };
}

function expiryOf(socket: TLSSocket): number {
  return Math.floor(Date.parse(socket.getPeerCertificate()?.valid_to) / 1000) || 0;
}
