import { randomInt } from "node:crypto";
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";

export type TcpProxy = Awaited<ReturnType<typeof startTcpProxy>>;

/** A loopback proxy in front of a URL's host and port, which fails as networks do. */
export async function startTcpProxy(targetUrl: string) {
  const target = new URL(targetUrl);
  const sockets = new Set<Socket>();
  let hanging = false;

  function forward(from: Socket, to: Socket) {
    sockets.add(from);
    from.on("data", (chunk) => to.write(chunk));
    from.on("error", () => {});
    from.on("close", () => {
      sockets.delete(from);
      to.end();
    });
    if (hanging) from.pause();
  }

  const server = createServer({ noDelay: true }, (client) => {
    const port = Number(target.port || 5432);
    const upstream = connect({ host: target.hostname, port, noDelay: true });
    forward(client, upstream);
    forward(upstream, client);
  });
  const listen = (port: number) => once(server.listen(port, "127.0.0.1"), "listening");

  // Not port 0: while we refuse, an outgoing connection could be given a port of that range.
  let port = 0;
  while (!server.listening) {
    port = randomInt(12_000, 20_000);
    await listen(port).catch((error) => {
      if (error.code !== "EADDRINUSE") throw error;
    });
  }
  const url = new URL(targetUrl);
  url.host = `127.0.0.1:${port}`;

  function dropConnections() {
    for (const socket of sockets) socket.destroy();
  }

  async function refuse() {
    const closed = new Promise((resolve) => server.close(resolve));
    dropConnections();
    await closed;
  }

  return {
    /** The target's URL with the proxy's address. */
    url: url.href,
    /** Cuts every open connection; new ones work. */
    dropConnections,
    /** Accepts connections, and passes no byte on, old or new, until `recover`. */
    hang() {
      hanging = true;
      for (const socket of sockets) socket.pause();
    },
    /** Cuts every open connection and refuses new ones until `recover`. */
    refuse,
    async recover() {
      hanging = false;
      for (const socket of sockets) socket.resume();
      if (!server.listening) await listen(port);
    },
    close: refuse,
  };
}
