import { randomUUID } from "node:crypto";
import type { OutgoingHttpHeaders } from "node:http";
import { RequestContext } from "../core/context.js";
import { BareStream } from "../http/bare-stream.js";
import type { BodyLimit } from "../http/body-limit.js";
import {
  type Exchange,
  type HttpRequest,
  type HttpResponse,
  headerOf,
  type RequestHead,
  type Tier,
} from "../http/exchange.js";

const WELL_FORMED_REQUEST_ID = /^[\w.:/+=@-]{1,128}$/;

export type RequestSource = BareStream | Pick<Exchange, "request" | "response">;

export interface ExchangeOptions {
  readonly chooseTier: (head: RequestHead, path: string) => Tier;
  /** Added to every reply. */
  readonly headers?: OutgoingHttpHeaders;
}

/** A request that has just arrived, with its id and its tier. `Exchange` explains the fields. */
export class ServerExchange implements Exchange {
  readonly head: RequestHead;
  readonly bare: BareStream | undefined;
  readonly context: RequestContext;
  path: string;
  readonly query: string;
  pathPrefix: string = "";
  readonly startedAt: number = performance.now();
  readonly replyHeaders: OutgoingHttpHeaders;
  readonly tier: Tier;
  route: string = "unmatched";
  streaming: Exchange["streaming"] = "none";
  readonly bodyLimit: BodyLimit;
  heldBytes: number = 0;
  error: Exchange["error"];
  describeError: Exchange["describeError"];
  traceId: string | undefined;
  readonly #source: RequestSource;

  constructor(source: RequestSource, options: ExchangeOptions, bodyLimit: BodyLimit) {
    this.#source = source;
    if (source instanceof BareStream) {
      this.bare = source;
      this.head = source;
    } else {
      source.request.url = originFormOf(source.request.url ?? "");
      this.head = source.request;
    }
    const { url = "", headers } = this.head;
    const queryAt = url.indexOf("?");
    this.path = queryAt < 0 ? url : url.slice(0, queryAt);
    this.query = queryAt < 0 ? "" : url.slice(queryAt + 1);

    const offered = headerOf(this.head, "x-request-id");
    const requestId =
      offered !== undefined && WELL_FORMED_REQUEST_ID.test(offered) ? offered : newRequestId();
    this.replyHeaders = Object.assign({ "x-request-id": requestId }, options.headers);
    this.context = new RequestContext(requestId, headers, this.replyHeaders);
    this.tier = options.chooseTier(this.head, this.path);
    this.bodyLimit = bodyLimit;
  }

  get request(): HttpRequest {
    return this.#source.request;
  }

  get response(): HttpResponse {
    return this.#source.response;
  }
}

/**
 * `randomUUID` returns a chain of some 15 small strings, each of which the garbage collector would
 * copy. `toLowerCase` changes no character, but makes V8 join them into one.
 */
function newRequestId(): string {
  return randomUUID().toLowerCase();
}

/** A client that treats us as a proxy sends the whole URL, and HTTP requires us to accept it. */
function originFormOf(target: string): string {
  return target.startsWith("/") ? target : target.replace(/^https?:\/\/[^/?]*\/?/i, "/");
}
