import { randomUUID } from "node:crypto";
import type { OutgoingHttpHeaders } from "node:http";
import { isIPv6 } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { RequestContext } from "../core/context.js";
import { toDomainError } from "../core/error-mapping.js";
import { DomainError } from "../core/errors.js";
import { BodyLimit } from "../http/body-limit.js";
import {
  type Exchange,
  type HttpRequest,
  type HttpResponse,
  headerOf,
  isHttp2,
  type Tier,
} from "../http/exchange.js";
import { isProbe, type Observer } from "../http/observer.js";
import { type CorsPolicy, createCors } from "./cors.js";
import { trackInFlight } from "./in-flight.js";
import { type ListenOptions, listen } from "./listener.js";

const WELL_FORMED_REQUEST_ID = /^[\w.:/+=@-]{1,128}$/;

export interface ServerOptions extends ListenOptions {
  readonly chooseTier: (request: HttpRequest, path: string) => Tier;
  readonly cors: CorsPolicy;
  /** Added to every reply. */
  readonly headers?: OutgoingHttpHeaders;
  /** Requests beyond this many, open streams included, get a 429. */
  readonly maxInFlight: number;
  readonly maxBodyBytes?: number;
  readonly observer: Observer;
}

export interface Server {
  readonly url: string;
  /** Serves for `delayMs`, so that a load balancer can notice, and until `after`; then finishes what is open. */
  stop(delayMs: number, after?: Promise<unknown>): Promise<void>;
}

/** What every port does before a tier sees the request: request id, limits, CORS, observation. */
export async function startServer(options: ServerOptions): Promise<Server> {
  const { observer, tls } = options;
  const bodyLimit = new BodyLimit(options.maxBodyBytes);
  const inFlight = trackInFlight((exchange) => {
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
      exchange.tier.refuse(exchange, toDomainError(error));
    }
  }

  const listener = await listen(options, (request, response) => {
    const exchange = openExchange(request, response, options, bodyLimit);
    if (stopping && !isHttp2(request)) exchange.replyHeaders.connection = "close";
    inFlight.add(exchange);
    observer.begin(exchange, dispatch);
  });

  return {
    url: `${tls ? "https" : "http"}://${reachableHost(options.host)}:${listener.port}`,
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

function openExchange(
  request: HttpRequest,
  response: HttpResponse,
  options: ServerOptions,
  bodyLimit: BodyLimit,
): Exchange {
  const offered = headerOf(request, "x-request-id");
  const requestId =
    offered !== undefined && WELL_FORMED_REQUEST_ID.test(offered) ? offered : randomUUID();
  const target = originFormOf(request.url ?? "");
  request.url = target;
  const queryAt = target.indexOf("?");
  const path = queryAt < 0 ? target : target.slice(0, queryAt);
  return {
    request,
    response,
    context: new RequestContext(requestId, request.headers),
    path,
    query: queryAt < 0 ? "" : target.slice(queryAt + 1),
    pathPrefix: "",
    startedAt: performance.now(),
    replyHeaders: Object.assign({ "x-request-id": requestId }, options.headers),
    tier: options.chooseTier(request, path),
    route: "unmatched",
    streaming: "none",
    bodyLimit,
    heldBytes: 0,
    error: undefined,
    traceId: undefined,
  };
}

/** A client that takes us for a proxy sends the whole URL, and HTTP says to serve it. */
function originFormOf(target: string): string {
  return target.startsWith("/") ? target : target.replace(/^https?:\/\/[^/?]*\/?/i, "/");
}

function overloaded(): DomainError {
  const message = "the server is handling MAX_IN_FLIGHT requests already";
  return new DomainError("resource_exhausted", "OVERLOADED", message, { retryAfterSeconds: 1 });
}

function reachableHost(host: string): string {
  if (host === "0.0.0.0" || host === "::") return "127.0.0.1";
  return isIPv6(host) ? `[${host}]` : host;
}
