import { once } from "node:events";
import http from "node:http";
import http2, { type ServerHttp2Session } from "node:http2";
import net, { type AddressInfo, type Socket } from "node:net";
import { StartupError } from "../core/errors.js";
import { BareStream, canStayBare, wrap } from "../http/bare-stream.js";
import { answerClientError, lacksHost, refuseMalformed } from "./client-error.js";
import { endWhenIdle, type IdleLimits, sayGoodbye } from "./http2-sessions.js";
import { ARRIVAL_LIMIT_MS } from "./in-flight.js";
import type { RequestSource } from "./server-exchange.js";
import { sniff } from "./sniff.js";
import type { PortTls } from "./tls.js";

// Longer than the idle limits of common load balancers, so that they close first.
const IDLE_LIMITS: IdleLimits = { idleMs: 125_000, pingMs: 20_000 };
// A percent-encoded batch of 1000 ids, or a large JWT, exceeds Node's default of 16 KiB.
const MAX_HEADER_BYTES = 64 * 1024;

export interface ListenOptions {
  readonly host: string;
  readonly port: number;
  readonly tls?: PortTls;
  readonly idleLimits?: IdleLimits;
}

export interface Listener {
  readonly port: number;
  /** Accepts no more connections, and asks the open ones to close after their requests. */
  stopAccepting(): void;
  /** Waits a second for connections to close by themselves, and then destroys them. */
  close(): Promise<void>;
}

/** Listens on one port for HTTP/1.1, for HTTP/2 with prior knowledge, and for both over TLS. */
export async function listen(
  { host, port, tls, idleLimits = IDLE_LIMITS }: ListenOptions,
  onRequest: (source: RequestSource) => void,
): Promise<Listener> {
  const http1Server = createHttp1Server(
    (request, response) => onRequest({ request, response }),
    idleLimits.idleMs,
  );
  const http2Server = http2.createServer({ maxSessionMemory: 64 });
  http2Server.on("stream", (stream, headers, _flags, rawHeaders: string[] = []) => {
    const source = canStayBare(headers)
      ? new BareStream(stream, headers, rawHeaders)
      : wrap(stream, headers, rawHeaders);
    if (source !== undefined) onRequest(source);
  });
  const sessions = new Set<ServerHttp2Session>();
  http2Server.on("session", (session) => {
    sessions.add(session);
    session.once("close", () => sessions.delete(session));
    endWhenIdle(session, idleLimits);
  });

  function serve(socket: Socket, isHttp2: boolean): void {
    socket.allowHalfOpen = !isHttp2;
    (isHttp2 ? http2Server : http1Server).emit("connection", socket);
    if (!isHttp2) socket.resume();
  }
  tls?.onSecure((socket) => serve(socket, socket.alpnProtocol === "h2"));

  const sockets = new Set<Socket>();
  const undecided = new Set<Socket>();
  // HTTP/1.1 has no ping, so only TCP's keep-alive finds that a quiet stream's client is gone.
  const tcpOptions = { noDelay: true, keepAlive: true, keepAliveInitialDelay: idleLimits.idleMs };
  const server = net.createServer(tcpOptions, (socket) => {
    sockets.add(socket);
    undecided.add(socket);
    socket.once("close", () => sockets.delete(socket) && undecided.delete(socket));
    sniff(socket, ARRIVAL_LIMIT_MS, (protocol) => {
      undecided.delete(socket);
      if (protocol === "tls" && tls !== undefined) tls.accept(socket);
      else serve(socket, protocol === "h2");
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

function createHttp1Server(onRequest: http.RequestListener, idleMs: number): http.Server {
  const server = http.createServer({
    headersTimeout: ARRIVAL_LIMIT_MS,
    // The in-flight sweep limits bodies instead, because a stream of requests has no time limit.
    requestTimeout: 0,
    connectionsCheckingInterval: 500,
    keepAliveTimeout: idleMs,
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

function cannotListen(host: string, port: number, error: NodeJS.ErrnoException): StartupError {
  if (error.code === "EADDRINUSE")
    return new StartupError(`port ${port} is already in use on ${host}`);
  if (error.code === "EACCES") return new StartupError(`this user may not listen on port ${port}`);
  return new StartupError(`HOST takes an address of this machine (${error.message})`);
}
