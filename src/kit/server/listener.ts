import { once } from "node:events";
import http from "node:http";
import http2, { type ServerHttp2Session } from "node:http2";
import net, { type AddressInfo, type Socket } from "node:net";
import { StartupError } from "../core/errors.js";
import type { HttpRequest, HttpResponse } from "../http/exchange.js";
import { answerClientError, lacksHost, refuseMalformed } from "./client-error.js";
import { ARRIVAL_LIMIT_MS } from "./in-flight.js";
import { sniff } from "./sniff.js";

// Longer than the idle limits of common load balancers, so that they close first.
const IDLE_LIMIT_MS = 125_000;
// A percent-encoded batch of 1000 ids, or a large JWT, passes Node's default of 16 KiB.
const MAX_HEADER_BYTES = 64 * 1024;
const LAST_POSSIBLE_STREAM = 2 ** 31 - 1;

export interface Listener {
  readonly port: number;
  /** Takes no more connections, and asks the open ones to end after their requests. */
  stopAccepting(): void;
  /** Waits briefly for connections to end by themselves, then cuts them. */
  close(): Promise<void>;
}

/** Listens on one cleartext port for HTTP/1.1 and for HTTP/2 with prior knowledge. */
export async function listen(
  host: string,
  port: number,
  onRequest: (request: HttpRequest, response: HttpResponse) => void,
): Promise<Listener> {
  const http1Server = createHttp1Server(onRequest);
  const http2Server = http2.createServer({ maxSessionMemory: 64 }, onRequest);
  const sessions = new Set<ServerHttp2Session>();
  http2Server.on("session", (session) => {
    sessions.add(session);
    session.once("close", () => sessions.delete(session));
    // This also ends a session that sent GOAWAY for a protocol error, which Node leaves open.
    session.setTimeout(IDLE_LIMIT_MS, () => session.destroy());
  });

  const sockets = new Set<Socket>();
  const undecided = new Set<Socket>();
  const server = net.createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    sockets.add(socket);
    undecided.add(socket);
    socket.once("close", () => sockets.delete(socket) && undecided.delete(socket));
    sniff(socket, ARRIVAL_LIMIT_MS, (protocol) => {
      undecided.delete(socket);
      socket.allowHalfOpen = protocol !== "h2";
      (protocol === "h2" ? http2Server : http1Server).emit("connection", socket);
      if (protocol !== "h2") socket.resume();
    });
  });
  await once(server.listen({ host, port, backlog: 4096 }), "listening").catch((error) => {
    throw cannotListen(host, port, error);
  });
  // This server never listens itself, and starts checking its time limits only on this event.
  http1Server.emit("listening");
  const closed = new Promise((resolve) => server.once("close", resolve));

  return {
    port: (server.address() as AddressInfo).port,
    stopAccepting() {
      server.close();
      http1Server.closeIdleConnections();
      for (const session of sessions) sayGoodbye(session);
    },
    async close() {
      http1Server.close();
      for (const socket of undecided) socket.destroy();
      const timer = setTimeout(() => {
        for (const session of sessions) session.destroy();
        for (const socket of sockets) socket.destroy();
      }, 1000);
      await closed;
      clearTimeout(timer);
    },
  };
}

function createHttp1Server(onRequest: http.RequestListener): http.Server {
  const server = http.createServer({
    headersTimeout: ARRIVAL_LIMIT_MS,
    // A slow body gets its 408 from the in-flight sweep; this ends bodies that nobody reads.
    requestTimeout: ARRIVAL_LIMIT_MS + 2000,
    connectionsCheckingInterval: 500,
    keepAliveTimeout: IDLE_LIMIT_MS,
    maxHeaderSize: MAX_HEADER_BYTES,
    requireHostHeader: false,
  });
  return server
    .on("request", (request, response) => {
      if (lacksHost(request)) refuseMalformed(response, 400, "the Host header is missing");
      else onRequest(request, response);
    })
    .on("checkExpectation", (_request, response) =>
      refuseMalformed(response, 417, "the Expect header takes only 100-continue"),
    )
    .on("clientError", answerClientError);
}

/** GOAWAY in two steps, a round trip apart, so that requests already on the wire are still served. */
function sayGoodbye(session: ServerHttp2Session): void {
  if (session.closed || session.destroyed) return;
  session.goaway(http2.constants.NGHTTP2_NO_ERROR, LAST_POSSIBLE_STREAM);
  session.ping(() => session.close());
}

function cannotListen(host: string, port: number, error: NodeJS.ErrnoException): StartupError {
  if (error.code === "EADDRINUSE")
    return new StartupError(`port ${port} is already in use on ${host}`);
  if (error.code === "EACCES") return new StartupError(`this user may not listen on port ${port}`);
  return new StartupError(`HOST takes an address of this machine (${error.message})`);
}
