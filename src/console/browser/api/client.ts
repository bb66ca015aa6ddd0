import { ApiError, errorOf } from "./errors.js";

/**
 * The gateway's root URL, including any path prefix. This bundle is served at `console/app.js`
 * under it.
 */
export const ROOT = new URL("..", import.meta.url);

export interface RequestOptions {
  readonly method?: "POST" | "PATCH" | "DELETE";
  /** Empty values are left out. */
  readonly query?: Readonly<Record<string, string | number>>;
  readonly body?: unknown;
  readonly headers?: Readonly<Record<string, string>>;
  readonly signal?: AbortSignal;
}

/** A REST client that sends one API key. Paths are relative to `/api/v1/`. */
export interface ApiClient {
  /** Rejects unless the status is a success. */
  send(path: string, options?: RequestOptions): Promise<Response>;
  json<Reply>(path: string, options?: RequestOptions): Promise<Reply>;
}

/** `onError` is called with an error reply before the request rejects with it. */
export function createClient(key: string, onError?: (error: ApiError) => void): ApiClient {
  let throttledUntil = 0;

  function refuseWhileThrottled(): void {
    const seconds = Math.ceil((throttledUntil - performance.now()) / 1000);
    if (seconds <= 0) return;
    const message = `this key is over its rate limit, which resets in ${seconds} s`;
    throw new ApiError(429, { reason: "RATE_LIMITED", message });
  }

  async function send(path: string, options: RequestOptions = {}): Promise<Response> {
    refuseWhileThrottled();
    const { method, query = {}, body, headers, signal } = options;
    const url = new URL(`api/v1/${path}`, ROOT);
    for (const [name, value] of Object.entries(query)) {
      if (value !== "") url.searchParams.set(name, `${value}`);
    }
    const content = body === undefined ? undefined : { "content-type": "application/json" };
    const reply = await fetch(url, {
      method,
      signal,
      cache: "no-store",
      headers: { ...headers, ...content, authorization: `Bearer ${key}` },
      body: JSON.stringify(body),
    });
    if (reply.ok) return reply;

    const error = await errorOf(reply);
    if (error.reason === "RATE_LIMITED") {
      throttledUntil = performance.now() + Number(reply.headers.get("retry-after") ?? 1) * 1000;
      refuseWhileThrottled();
    }
    onError?.(error);
    throw error;
  }

  return { send, json: async (path, options) => (await send(path, options)).json() };
}
