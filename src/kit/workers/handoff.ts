import type { Worker } from "node:cluster";

/**
 * A private message of Node's cluster. The parent sends `newconn` with a `seq`, and the worker
 * replies with that number as `ack`.
 */
interface Handoff {
  readonly act?: string;
  readonly seq?: number;
  readonly ack?: number;
}

/**
 * Closes the connections that were being handed to a worker when it died. Node's parent keeps a
 * connection open until the worker acknowledges it, so the client would otherwise hang.
 */
export function closeUntakenConnections({ process: child }: Worker): void {
  const unacknowledged = new Map<number | undefined, { close(): void }>();
  child.send = new Proxy(child.send, {
    apply(send, self, args: [Handoff, { close(): void }]) {
      const [message, connection] = args;
      if (message.act === "newconn") unacknowledged.set(message.seq, connection);
      return Reflect.apply(send, self, args);
    },
  });
  child.on("internalMessage", ({ ack }: Handoff) => unacknowledged.delete(ack));
  child.once("exit", () => {
    for (const connection of unacknowledged.values()) connection.close();
  });
}
