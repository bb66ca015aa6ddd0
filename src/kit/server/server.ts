import { isIPv6 } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { toDomainError } from "../core/error-mapping.js";
import { DomainError } from "../core/errors.js";
import { BodyLimit } from "../http/body-limit.js";
import { type Exchange, refuse } from "../http/exchange.js";
import { isProbe, type Observer } from "../http/observer.js";
import { type CorsPolicy, createCors } from "./cors.js";
import { REPLY_LIMIT_MS, trackInFlight } from "./in-flight.js";
import { type ListenOptions, listen } from "./listener.js";
import { type ExchangeOptions, ServerExchange } from "./server-exchange.js";

export interface ServerOptions extends ListenOptions, ExchangeOptions {
  readonly cors: CorsPolicy;
  /** Requests beyond this many, open streams included, get a 429. */
  readonly maxInFlight: number;
  readonly maxBodyBytes?: number;
  /** How long a request that is not a stream may take in all. */
  readonly replyLimitMs?: number;
  readonly observer: Observer;
}

export interface Server {
  /** Where a client on this machine reaches it. */
  readonly url: string;
  /** The URL with the address that it listens on, which may be `0.0.0.0`. */
  readonly boundUrl: string;
  /**
   * Keeps serving for `delayMs`, so that a load balancer can notice, and until `after` settles. It
   * then finishes the open requests and closes.
   */
  stop(delayMs: number, after?: Promise<unknown>): Promise<void>;
}

/**
 * Starts a port. Before a tier sees a request, the port gives it an id, applies the limits and
 * CORS, and starts its telemetry.
 */
export async function startServer(options: ServerOptions): Promise<Server> {
  const { observer, tls } = options;
  const bodyLimit = new BodyLimit(options.maxBodyBytes);
  const inFlight = trackInFlight(options.replyLimitMs ?? REPLY_LIMIT_MS, (exchange) => {
    bodyLimit.hold(exchange, 0);
    observer.finish(exchange);
  });
  const passesCors = createCors(options.cors);
  let stopping = false;

  function dispatch(exchange: Exchange): void {
    try {
      tls?.admit(exchange);
      if (!passesCors(exchange)) return;
      if (inFlight.size > options.maxInFlight && !isProbe(exchange.path)) throw overloaded();
      exchange.tier.handle(exchange);
    } catch (error) {
      refuse(exchange, toDomainError(error));
    }
  }

  const listener = await listen(options, (source) => {
    const exchange = new ServerExchange(source, options, bodyLimit);
    if (stopping && exchange.head.httpVersionMajor !== 2)
      exchange.replyHeaders.connection = "close";
    inFlight.add(exchange);
    observer.begin(exchange, dispatch);
  });

  const urlAt = (host: string): string =>
    `${tls ? "https" : "http"}://${isIPv6(host) ? `[${host}]` : host}:${listener.port}`;

  return {
    url: urlAt(["0.0.0.0", "::"].includes(options.host) ? "127.0.0.1" : options.host),
    boundUrl: urlAt(options.host),
    async stop(delayMs, after) {
      stopping = true;
      await Promise.all([sleep(delayMs), after]);
      listener.stopAccepting();
      await inFlight.drain();
      await listener.close();
      inFlight.close();
    },
  };
}

function overloaded(): DomainError {
  const message = "the server is handling MAX_IN_FLIGHT requests already";
  return new DomainError("resource_exhausted", "OVERLOADED", message, { retryAfterSeconds: 1 });
}
