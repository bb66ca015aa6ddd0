import type { Socket } from "node:net";
import { Connection } from "./connection.js";

/** Over all origins, so that calling many of them costs no more than calling one. */
export const MAX_IDLE_CONNECTIONS = 256;

export interface Pool {
  /** Makes a connection of a new socket. It is in use until it is released. */
  adopt(origin: string, socket: Socket): Connection;
  /** The idle connection to an origin that was used last, as it is the least likely to be closed. */
  take(origin: string): Connection | undefined;
  release(connection: Connection): void;
  close(): void;
}

export function createPool(): Pool {
  const byOrigin = new Map<string, Connection[]>();
  const oldestFirst = new Set<Connection>();
  let closed = false;

  function remove(connection: Connection): void {
    if (!oldestFirst.delete(connection)) return;
    const idle = byOrigin.get(connection.origin) ?? [];
    if (idle.at(-1) === connection) idle.pop();
    else idle.splice(idle.indexOf(connection), 1);
    if (idle.length === 0) byOrigin.delete(connection.origin);
  }

  function evict(connection: Connection): void {
    remove(connection);
    connection.socket.destroy();
  }

  return {
    adopt(origin, socket) {
      const connection = new Connection(origin, socket);
      socket.once("close", () => remove(connection));
      return connection;
    },
    take(origin) {
      for (;;) {
        const connection = byOrigin.get(origin)?.at(-1);
        if (connection === undefined) return undefined;
        remove(connection);
        if (!connection.socket.destroyed) return connection;
      }
    },
    release(connection) {
      if (closed) connection.socket.destroy();
      if (connection.socket.destroyed) return;
      const idle = byOrigin.get(connection.origin);
      if (idle === undefined) byOrigin.set(connection.origin, [connection]);
      else idle.push(connection);
      oldestFirst.add(connection);
      if (oldestFirst.size > MAX_IDLE_CONNECTIONS) {
        evict(oldestFirst.values().next().value as Connection);
      }
    },
    close() {
      closed = true;
      for (const connection of oldestFirst) evict(connection);
    },
  };
}
