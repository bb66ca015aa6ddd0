import type { Worker } from "node:cluster";

/** What Node's cluster says about a connection: `newconn` with a `seq`, which the worker's `ack` repeats. */
interface Handoff {
  readonly act?: string;
  readonly seq?: number;
  readonly ack?: number;
}

/**
 * Node's parent holds a connection open until the worker says that it has it. If the worker dies
 * first, Node holds it for ever, and the client waits for an answer that nobody will give.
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
