import { canceled, DomainError } from "../core/errors.js";
import type { Exchange } from "./exchange.js";

const MIB = 1024 * 1024;
/** A body up to this size is always accepted. MAX_IN_FLIGHT limits how many there are. */
export const SMALL_BODY_BYTES: number = MIB;

/** A port's limit on one body or message, and on the memory that the large ones hold together. */
export class BodyLimit {
  /** MAX_BODY_BYTES. It applies before and after decompression. */
  readonly maxBytes: number;
  #freeBytes: number;

  constructor(maxBytes: number = SMALL_BODY_BYTES) {
    this.maxBytes = maxBytes;
    this.#freeBytes = Math.max(2 * maxBytes, 32 * MIB);
  }

  /**
   * Records that a request now holds `size` bytes, until the next call or the request's end.
   * Throws a 413 if that is over the limit, and a 429 if other large bodies leave no room for it.
   */
  hold(exchange: Exchange, size: number): void {
    this.#freeBytes += exchange.heldBytes;
    exchange.heldBytes = 0;
    if (size > this.maxBytes) throw this.tooLarge();
    const wanted = size - SMALL_BODY_BYTES;
    if (wanted <= 0) return;
    // A request that has already ended would never release its bytes.
    const { cancellation } = exchange.context;
    if (cancellation !== undefined || exchange.response.writableEnded)
      throw cancellation ?? canceled();
    if (wanted > this.#freeBytes) {
      const message = "the server is handling too many large bodies already";
      throw new DomainError("resource_exhausted", "OVERLOADED", message, { retryAfterSeconds: 1 });
    }
    this.#freeBytes -= wanted;
    exchange.heldBytes = wanted;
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
