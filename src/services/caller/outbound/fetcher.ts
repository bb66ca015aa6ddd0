import { hostNotAllowed, targetUnreachable } from "../domain/errors.js";
import type { Fetcher } from "../domain/ports.js";
import { maskPassword, printable } from "../domain/target.js";
import type { Connection } from "./connection.js";
import { createDialer, type DialerOptions } from "./dialer.js";
import { type Answer, Exchange } from "./exchange.js";
import { Flight } from "./flight.js";
import { createPool } from "./pool.js";
import { createProxyChooser } from "./proxy.js";
import { basicAuthOf, redirectTarget } from "./url-parts.js";

const MAX_REDIRECTS = 9;
const MAX_CONTENT_TYPE_LENGTH = 256;

export interface FetcherOptions extends DialerOptions {
  readonly timeoutMs: number;
  readonly maxBodyBytes: number;
  /** Asked about each redirect. The first host is the domain's to check. */
  readonly allowsHost: (host: string) => boolean;
  /** Where the proxy variables are read. */
  readonly env: NodeJS.ProcessEnv;
}

/** The outbound HTTP client. docs/caller.md lists its behaviour. */
export function createFetcher(options: FetcherOptions): { fetch: Fetcher; close(): void } {
  const { timeoutMs, maxBodyBytes, allowsHost } = options;
  const proxyFor = createProxyChooser(options.env);
  const dialer = createDialer(options);
  const pool = createPool();

  function exchange(
    connection: Connection,
    path: string,
    headers: string[],
    flight: Flight,
  ): Promise<Answer | undefined> {
    // A call that is over never starts the step, and nothing else would close its connection.
    if (flight.aborted) connection.socket.destroy();
    return flight.run((resolve, reject) => {
      const handler = new Exchange({ connection, pool, flight, maxBodyBytes, resolve, reject });
      connection.get(path, headers, handler);
      return () => handler.stop();
    });
  }

  async function send(url: URL, auth: string | undefined, flight: Flight): Promise<Answer> {
    const { origin } = url;
    let path = url.pathname + url.search;
    const headers = ["user-agent", "twotier", "accept-encoding", "gzip"];
    if (auth !== undefined) headers.push("authorization", auth);

    const proxy = proxyFor(url);
    if (proxy !== undefined) {
      await dialer.checkForProxy(url, flight);
      if (url.protocol === "http:") {
        path = origin + path;
        const proxyAuth = basicAuthOf(proxy);
        if (proxyAuth !== undefined) headers.push("proxy-authorization", proxyAuth);
      }
    }

    // The target may close an idle connection just as we use it. That alone earns a second try.
    const idle = pool.take(origin);
    let answer = idle && (await exchange(idle, path, headers, flight));
    if (answer !== undefined) return answer;
    const fresh = pool.adopt(origin, await dialer.dial(url, proxy, flight));
    answer = await exchange(fresh, path, headers, flight);
    if (answer !== undefined) return answer;
    throw targetUnreachable(`${url.host} closed the connection without answering`);
  }

  const fetch: Fetcher = async (target, context) => {
    const flight = new Flight(timeoutMs, context);
    try {
      let { url } = target;
      let auth = basicAuthOf(url);
      for (let redirectCount = 0; redirectCount <= MAX_REDIRECTS; redirectCount++) {
        const answer = await send(url, auth, flight);
        if (answer.location === "") {
          return {
            statusCode: answer.statusCode,
            bodyLength: answer.bodyLength,
            finalUrl: maskPassword(url.href),
            redirectCount,
            contentType: printable(answer.contentType, MAX_CONTENT_TYPE_LENGTH),
            timings: flight.timings,
            tlsExpiresAt: answer.tlsExpiresAt,
          };
        }
        const next = redirectTarget(url, answer.location);
        if (!allowsHost(next.host)) throw hostNotAllowed(next.host);
        auth = basicAuthOf(next.url) ?? (next.url.origin === url.origin ? auth : undefined);
        url = next.url;
      }
      throw targetUnreachable(`more than ${MAX_REDIRECTS} redirects in a row`);
    } finally {
      flight.end();
    }
  };

  return { fetch, close: pool.close };
}
