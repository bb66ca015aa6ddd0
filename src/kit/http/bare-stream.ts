import http2, {
  type Http2ServerRequest,
  type Http2ServerResponse,
  type IncomingHttpHeaders,
  type ServerHttp2Stream,
} from "node:http2";
import type { Socket } from "node:net";
import { releaseOnClose } from "./closed-stream.js";
import type { RequestHead } from "./exchange.js";

export interface CompatibilityObjects {
  readonly request: Http2ServerRequest;
  readonly response: Http2ServerResponse;
}

// This server never listens. Node makes the compatibility objects for any stream that it is given.
const wrappingServer = http2.createServer();

/**
 * A POST on HTTP/2, without the `request` and `response` of Node's compatibility API. A plain unary
 * RPC never needs them, and they would add a tenth or more to its cost. For other requests, they
 * are created on first use.
 */
export class BareStream implements RequestHead {
  readonly method: string = "POST";
  readonly httpVersionMajor: number = 2;
  readonly url: string | undefined;
  readonly headers: IncomingHttpHeaders;
  readonly stream: ServerHttp2Stream;
  readonly #rawHeaders: string[];
  #objects: CompatibilityObjects | undefined;

  constructor(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, rawHeaders: string[]) {
    this.url = headers[":path"];
    this.headers = headers;
    this.stream = stream.on("error", ignore);
    this.#rawHeaders = rawHeaders;
    releaseOnClose(stream);
  }

  get socket(): Socket {
    return this.stream.session?.socket ?? this.request.socket;
  }

  get hasObjects(): boolean {
    return this.#objects !== undefined;
  }

  get request(): Http2ServerRequest {
    return this.#wrapOnce().request;
  }

  get response(): Http2ServerResponse {
    return this.#wrapOnce().response;
  }

  #wrapOnce(): CompatibilityObjects {
    this.#objects ??= wrap(this.stream, this.headers, this.#rawHeaders);
    return this.#objects as CompatibilityObjects;
  }
}

/** Node's compatibility API answers an `Expect` header by itself, so those requests must use it. */
export function canStayBare(headers: IncomingHttpHeaders): boolean {
  return headers[":method"] === "POST" && headers[":path"]?.[0] === "/" && !("expect" in headers);
}

/** Returns undefined if Node has rejected the request, as it does for CONNECT. */
export function wrap(
  stream: ServerHttp2Stream,
  headers: IncomingHttpHeaders,
  rawHeaders: string[],
): CompatibilityObjects | undefined {
  wrappingServer.emit("stream", stream, headers, 0, rawHeaders);
  const objects = lastWrapped;
  lastWrapped = undefined;
  return objects;
}

// Node emits `request` synchronously inside `wrap`, which collects the objects from here.
let lastWrapped: CompatibilityObjects | undefined;
wrappingServer.on("request", (request, response) => {
  lastWrapped = { request, response };
});

// A stream that fails also closes, and the server acts on that.
function ignore(): void {}
