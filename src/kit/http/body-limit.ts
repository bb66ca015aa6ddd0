import { canceled, DomainError } from "../core/errors.js";
import { type Exchange, interrupt } from "./exchange.js";

const MIB = 1024 * 1024;
/** A body up to this size is always accepted. MAX_IN_FLIGHT limits how many there are. */
export const SMALL_BODY_BYTES: number = MIB;
// Streams have no time limit, so one that stalls could otherwise keep the shared memory for ever.
const STREAM_HOLD_LIMIT_MS = 30_000;

/** A port's limit on one body or message, and on the memory that the large ones hold together. */
export class BodyLimit {
  /** MAX_BODY_BYTES. It applies before and after decompression. */
  readonly maxBytes: number;
  #freeBytes: number;
  /** The streams that hold a large message, each with the time at which it began to. */
  readonly #streams = new Map<Exchange, number>();

  constructor(maxBytes: number = SMALL_BODY_BYTES) {
    this.maxBytes = maxBytes;
    this.#freeBytes = Math.max(2 * maxBytes, 32 * MIB);
  }

  /**
   * Records that a request now holds `size` bytes, until the next call or the request's end.
   * Throws a 413 if that is over the limit, and a 429 if other large bodies leave no room for it.
   */
  hold(exchange: Exchange, size: number): void {
    if (size <= Math.min(SMALL_BODY_BYTES, this.maxBytes) && exchange.heldBytes === 0) return;
    const since = this.#streams.get(exchange) ?? performance.now();
    this.#streams.delete(exchange);
    this.#freeBytes += exchange.heldBytes;
    exchange.heldBytes = 0;
    if (size > this.maxBytes) throw this.tooLarge();
    const wanted = size - SMALL_BODY_BYTES;
    if (wanted <= 0) return;
    // A request that has already ended would never release its bytes.
    const { cancellation } = exchange.context;
    if (cancellation !== undefined || exchange.response.writableEnded)
      throw cancellation ?? canceled();
    if (wanted > this.#freeBytes) this.#evictStalledStreams(wanted);
    if (wanted > this.#freeBytes) throw tooManyLargeBodies();
    this.#freeBytes -= wanted;
    exchange.heldBytes = wanted;
    if (exchange.streaming !== "none") this.#streams.set(exchange, since);
  }

  /** Cancels streams that have held one message for too long, until `wanted` bytes are free. */
  #evictStalledStreams(wanted: number): void {
    for (const [stream, since] of this.#streams) {
      if (wanted <= this.#freeBytes) return;
      if (performance.now() - since < STREAM_HOLD_LIMIT_MS) continue;
      this.hold(stream, 0);
      interrupt(stream, tooManyLargeBodies());
    }
  }

  tooLarge(): DomainError {
    const { maxBytes } = this;
    const limit = maxBytes % MIB === 0 ? `${maxBytes / MIB} MiB` : `${maxBytes} bytes`;
    return bodyTooLarge(`the request body is over ${limit}`);
  }
}

export function bodyTooLarge(message: string): DomainError {
  return new DomainError("resource_exhausted", "BODY_TOO_LARGE", message, { httpStatus: 413 });
}

function tooManyLargeBodies(): DomainError {
  const message = "the server is handling too many large bodies already";
  return new DomainError("resource_exhausted", "OVERLOADED", message, { retryAfterSeconds: 1 });
}
