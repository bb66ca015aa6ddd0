import type { ClientHttp2Session, ClientHttp2Stream, OutgoingHttpHeaders } from "node:http2";
import type { Attributes } from "@opentelemetry/api";
import type { Breaker } from "./breaker.js";
import { type BackendConnection, createConnection } from "./connection.js";

// Several, so that calls also spread over whatever shares one address: the processes of a host, or
// the pods behind a balancer of connections.
const CONNECTIONS = 4;

/** One address of a back end. */
export class Replica {
  readonly breaker: Breaker;
  /** Says where it is, in the span of a call to it. */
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
