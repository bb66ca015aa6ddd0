import { DomainError } from "../../../kit/index.js";
import { targetUnreachable } from "../domain/errors.js";
import type { CallDeadline } from "./call-deadline.js";
import type { NoReply, OutboundConnection, Request } from "./connection.js";
import { createDialer, type DialerOptions, type Route } from "./dialer.js";
import { type Answer, Exchange } from "./exchange.js";
import { type Hop, requestTarget } from "./hop.js";
import { createPool } from "./pool.js";
import { createProxyChooser } from "./proxy.js";
import { basicAuthOf } from "./url-parts.js";

export interface SenderOptions extends DialerOptions {
  readonly maxBodyBytes: number;
  /** Where the proxy variables are read. */
  readonly env: NodeJS.ProcessEnv;
}

export interface Sender {
  send(
    hop: Hop,
    headers: Pick<Request, "authorization" | "referer">,
    deadline: CallDeadline,
  ): Promise<Answer>;
  close(): void;
}

type Outcome = Answer | NoReply;

/** Sends one request. It picks the connection, and decides whether to retry. */
export function createSender(options: SenderOptions, onDoubtfulReply: () => void): Sender {
  const { maxBodyBytes } = options;
  const proxyFor = createProxyChooser(options.env);
  const dialer = createDialer(options);
  const pool = createPool(onDoubtfulReply);

  function exchange(
    connection: OutboundConnection,
    request: Request,
    deadline: CallDeadline,
  ): Promise<Outcome> {
    // An aborted call never runs the step below, so its connection must be closed here.
    if (deadline.aborted) connection.destroy();
    return deadline.run((resolve, reject) => {
      const listener = new Exchange({ connection, pool, deadline, maxBodyBytes, resolve, reject });
      connection.get(request, listener);
      return () => listener.stop();
    });
  }

  async function dialAndSend(
    route: Route,
    request: Request,
    deadline: CallDeadline,
  ): Promise<Outcome> {
    const socket = await dialer.dial(route, deadline);
    return exchange(pool.adopt(route.url.origin, socket), request, deadline);
  }

  /**
   * Retries over HTTP/1.1. Node rejects some HTTP/2 replies that Go accepts, such as one with a
   * `keep-alive` header.
   */
  async function fallBack(
    route: Route,
    request: Request,
    deadline: CallDeadline,
    why: string,
  ): Promise<Outcome> {
    try {
      return await dialAndSend({ ...route, offerHttp2: false }, request, deadline);
    } catch (error) {
      // If the target has no HTTP/1.1 either, report the original HTTP/2 error.
      const unreachable = error instanceof DomainError && error.reason === "TARGET_UNREACHABLE";
      throw unreachable ? targetUnreachable(why) : error;
    }
  }

  return {
    async send(hop, { authorization, referer }, deadline) {
      const { url, authority } = hop;
      const proxy = proxyFor(url);
      if (proxy !== undefined) await dialer.checkForProxy(url, deadline);
      // An https request goes through a tunnel, so only an http one is addressed to the proxy.
      const toProxy = proxy !== undefined && url.protocol === "http:";
      const request: Request = {
        authority,
        target: toProxy ? `http://${authority}${requestTarget(hop)}` : requestTarget(hop),
        authorization,
        proxyAuthorization: toProxy ? basicAuthOf(proxy) : undefined,
        referer,
      };

      const idle = pool.take(url.origin);
      // The target may close an idle connection just as we use it. The request is then retried on a
      // new connection.
      const onIdle = idle && (await exchange(idle, request, deadline));
      if (onIdle?.kind === "answer") return onIdle;

      const route: Route = { url, proxy, offerHttp2: true };
      let outcome = await dialAndSend(route, request, deadline);
      if (outcome.kind === "refused") outcome = await dialAndSend(route, request, deadline);
      if (outcome.kind === "needsHttp1") {
        outcome = await fallBack(route, request, deadline, outcome.cause);
      }
      if (outcome.kind === "answer") return outcome;
      throw targetUnreachable(outcome.cause);
    },
    close: pool.close,
  };
}
