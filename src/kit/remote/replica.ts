import type { ClientHttp2Session, ClientHttp2Stream, OutgoingHttpHeaders } from "node:http2";
import type { Attributes } from "@opentelemetry/api";
import type { Breaker } from "./breaker.js";
import { type BackendConnection, createConnection } from "./connection.js";

// Several connections spread the calls over the servers that share one address, such as a host's
// worker processes or the pods behind a TCP load balancer.
const CONNECTIONS = 4;

/** One address of a back end. */
export class Replica {
  readonly breaker: Breaker;
  /** The server's address, as attributes for the span of a call. */
  readonly spanAttributes: Attributes;
  /** False while its health check fails or says that it is not serving, as it does when draining. */
  isServing: boolean = true;
  readonly #connections: readonly BackendConnection[];
  #turn = 0;
  #isTurnEnding = false;

  constructor(dial: () => ClientHttp2Session, breaker: Breaker, spanAttributes: Attributes) {
    this.spanAttributes = spanAttributes;
    this.breaker = breaker;
    this.#connections = Array.from({ length: CONNECTIONS }, () => createConnection(dial));
  }

  /** The calls of one event-loop turn share a connection, so that they leave in one write. */
  request(headers: OutgoingHttpHeaders, signal?: AbortSignal): ClientHttp2Stream {
    if (!this.#isTurnEnding) {
      this.#isTurnEnding = true;
      setImmediate(this.#endTurn);
    }
    return (this.#connections[this.#turn] as BackendConnection).request(headers, signal);
  }

  /** Closes its connections once their calls have finished. */
  retire(): void {
    for (const connection of this.#connections) connection.retire();
  }

  readonly #endTurn = (): void => {
    this.#isTurnEnding = false;
    this.#turn = (this.#turn + 1) % CONNECTIONS;
  };
}
