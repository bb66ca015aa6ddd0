import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import { Client, type Dispatcher } from "undici";
import { ContinueFilter } from "./continue-filter.js";

const MAX_HEADER_BYTES = 512 * 1024;
const IDLE_MS = 30_000;

/**
 * One socket, with undici speaking HTTP/1.1 on it. undici never dials: so the guard's verdict and
 * the certificate hold for every request here, and a call knows whether its connection is reused.
 */
export class Connection {
  readonly origin: string;
  readonly socket: Socket;
  /** Unix seconds; 0 without TLS. */
  readonly tlsExpiresAt: number;
  readonly filter: ContinueFilter = new ContinueFilter();
  readonly #client: Client;

  constructor(origin: string, socket: Socket) {
    this.origin = origin;
    this.socket = socket;
    this.tlsExpiresAt = origin.startsWith("https:") ? certificateExpiry(socket) : 0;

    const read = socket.read.bind(socket);
    socket.read = (size?: number): Buffer | null => {
      const chunk: Buffer | null = read(size);
      if (chunk !== null) this.filter.inspect(chunk);
      return chunk;
    };

    this.#client = new Client(origin, {
      // undici loses the request if this calls back at once.
      connect: (_, callback) =>
        queueMicrotask(() =>
          socket.destroyed
            ? callback(new Error("other side closed"), null)
            : callback(null, socket),
        ),
      maxHeaderSize: MAX_HEADER_BYTES,
      keepAliveTimeout: IDLE_MS,
      keepAliveMaxTimeout: IDLE_MS,
      // The call's one deadline stands in for these.
      headersTimeout: 0,
      bodyTimeout: 0,
    });
  }

  get(path: string, headers: string[], handler: Dispatcher.DispatchHandler): void {
    this.#client.dispatch({ method: "GET", path, headers }, handler);
  }
}

function certificateExpiry(socket: Socket): number {
  if (!(socket instanceof TLSSocket)) return 0;
  return Math.floor(Date.parse(socket.getPeerCertificate()?.valid_to) / 1000) || 0;
}
