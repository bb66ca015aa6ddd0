import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http";
import type { Auth } from "./auth.js";
import type { DomainError } from "./errors.js";
import { isMetadataName, isMetadataValue, metadataFormOf } from "./metadata.js";

const EXPOSED = "access-control-expose-headers";

/**
 * Everything about a request besides its message. Pass it to the clients of other services, so that
 * they carry on the request id, the caller, the deadline and cancellation. For work outside a
 * request, create one with `new RequestContext(id)`.
 */
export class RequestContext {
  readonly requestId: string;
  /** The request's headers as this process received them, with their names in lower case. */
  readonly headers: IncomingHttpHeaders;
  /** When the client stops waiting, in epoch milliseconds. The transport cancels at that time. */
  deadline: number | undefined;
  /**
   * The caller that the gateway authenticated, such as `key:3`. It is empty for a direct client.
   */
  principal: string = "";
  /** Who is calling. Undefined for a direct or anonymous client. */
  auth: Auth | undefined;
  /**
   * If the gateway has batched several requests into this call, these are their ids, separated by
   * commas.
   */
  joinedRequestIds: string | undefined;
  /** For the transport, which sets it if its protocol has trailers. */
  hasTrailers: boolean = false;
  /** For the transport. It is undefined until the handler has set a header or a trailer. */
  replyTrailers: Headers | undefined;
  readonly #replyHeaders: OutgoingHttpHeaders | undefined;
  #cancellation: DomainError | undefined;
  #listeners: ((reason: DomainError) => void)[] | undefined;
  #controller: AbortController | undefined;

  /** The transport passes `replyHeaders`, which is where `setReplyHeader` writes. */
  constructor(
    requestId: string,
    headers: IncomingHttpHeaders = {},
    replyHeaders?: OutgoingHttpHeaders,
  ) {
    this.#replyHeaders = replyHeaders;
    this.headers = headers;
    this.requestId = requestId;
  }

  /** Why the request was ended early, if it was. */
  get cancellation(): DomainError | undefined {
    return this.#cancellation;
  }

  /**
   * The cancellation as an AbortSignal. It is created on first use, because an AbortController for
   * every request would cost more than a simple read.
   */
  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      const controller = new AbortController();
      this.#controller = controller;
      this.onCancel((reason) => controller.abort(reason));
    }
    return this.#controller.signal;
  }

  /**
   * Sets a header of the reply, whether that is a success or an error. It has no effect once a
   * stream has begun. The value must be printable ASCII, or base64 if the name ends in `-bin`.
   * Any other value throws a TypeError, and so does a protocol's own name, such as `content-type`.
   */
  setReplyHeader(name: string, value: string | readonly string[]): void {
    const [key, values] = checkMetadata(name, value);
    this.replyTrailers ??= new Headers();
    if (this.#replyHeaders === undefined) return;
    // Cookies cannot be joined, and HTTP/2 rejects several values for many other names.
    this.#replyHeaders[key] = key === "set-cookie" ? values : values.join(", ");
    this.#exposeToBrowsers(key);
  }

  /**
   * Sets a trailer of the reply, with the rules of `setReplyHeader`. REST has no trailers, so there
   * it is sent as a header, unless a stream has already begun.
   */
  setReplyTrailer(name: string, value: string | readonly string[]): void {
    if (this.hasTrailers) {
      const [key, values] = checkMetadata(name, value);
      this.replyTrailers ??= new Headers();
      this.replyTrailers.delete(key);
      for (const one of values) this.replyTrailers.append(key, one);
      // Connect sends the trailers of a unary call as headers with this prefix.
      this.#exposeToBrowsers(`trailer-${key}`);
    } else this.setReplyHeader(name, value);
  }

  #exposeToBrowsers(name: string): void {
    const headers = this.#replyHeaders;
    const exposed = headers?.[EXPOSED]?.toString().split(", ");
    if (headers && exposed?.includes(name) === false) headers[EXPOSED] += `, ${name}`;
  }

  /** Calls the listener once when the request is cancelled; at once if it already is. */
  onCancel(listener: (reason: DomainError) => void): void {
    if (this.#cancellation !== undefined) listener(this.#cancellation);
    else if (this.#listeners === undefined) this.#listeners = [listener];
    else this.#listeners.push(listener);
  }

  /** Removes a listener that `onCancel` added. */
  offCancel(listener: (reason: DomainError) => void): void {
    this.#listeners = this.#listeners?.filter((other) => other !== listener);
  }

  cancel(reason: DomainError): void {
    if (this.#cancellation !== undefined) return;
    this.#cancellation = reason;
    for (const listener of this.#listeners ?? []) {
      try {
        listener(reason);
      } catch (bug) {
        // The process logs it as uncaught. The other listeners and the reply must still go ahead.
        queueMicrotask(() => {
          throw bug;
        });
      }
    }
    this.#listeners = undefined;
  }
}

function checkMetadata(name: string, value: string | readonly string[]): [string, string[]] {
  const key = name.toLowerCase();
  const values = [value].flat();
  if (!isMetadataName(key)) throw new TypeError(`a handler cannot set the header ${name}`);
  if (!values.every((one) => typeof one === "string" && isMetadataValue(key, one)))
    throw new TypeError(`${name} takes ${metadataFormOf(key)}`);
  return [key, values.map((one) => one.trim())];
}
