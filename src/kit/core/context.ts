import type { IncomingHttpHeaders } from "node:http";
import type { Auth } from "./auth.js";
import type { DomainError } from "./errors.js";

/**
 * What a request carries besides its message. Cancellation is a plain callback list, because an
 * AbortController for every request costs more than the rest of a simple read.
 */
export class RequestContext {
  readonly requestId: string;
  /** In lower case, as they reached this process. */
  readonly headers: IncomingHttpHeaders;
  /** When the client stops waiting, in epoch milliseconds. The transport cancels at that time. */
  deadline: number | undefined;
  /** Whom the gateway authenticated; empty for a direct client. */
  principal: string = "";
  /** Who is calling. Undefined for a direct or anonymous client. */
  auth: Auth | undefined;
  /** For a call that the gateway makes on behalf of several requests: their ids, with commas. */
  joinedRequestIds: string | undefined;
  #cancellation: DomainError | undefined;
  #listeners: ((reason: DomainError) => void)[] | undefined;
  #controller: AbortController | undefined;

  constructor(requestId: string, headers: IncomingHttpHeaders = {}) {
    this.headers = headers;
    this.requestId = requestId;
  }

  /** Why the request was ended early, if it was. */
  get cancellation(): DomainError | undefined {
    return this.#cancellation;
  }

  /** The same cancellation, for APIs that take a signal. Made on first use. */
  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      const controller = new AbortController();
      this.#controller = controller;
      this.onCancel((reason) => controller.abort(reason));
    }
    return this.#controller.signal;
  }

  /** Calls the listener once when the request is cancelled; at once if it already is. */
  onCancel(listener: (reason: DomainError) => void): void {
    if (this.#cancellation !== undefined) listener(this.#cancellation);
    else if (this.#listeners === undefined) this.#listeners = [listener];
    else this.#listeners.push(listener);
  }

  /** Forgets a listener whose work is over. */
  offCancel(listener: (reason: DomainError) => void): void {
    this.#listeners = this.#listeners?.filter((other) => other !== listener);
  }

  cancel(reason: DomainError): void {
    if (this.#cancellation !== undefined) return;
    this.#cancellation = reason;
    for (const listener of this.#listeners ?? []) listener(reason);
    this.#listeners = undefined;
  }
}
