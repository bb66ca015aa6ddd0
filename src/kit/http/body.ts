import { canceled, DomainError } from "../core/errors.js";
import type { Exchange, HttpRequest } from "./exchange.js";

/** The limit on a request's body or RPC message, before and after decompression. */
export const MAX_BODY_BYTES: number = 1024 * 1024;

export function bodyTooLarge(): DomainError {
  return new DomainError("resource_exhausted", "BODY_TOO_LARGE", "the request body is over 1 MiB", {
    httpStatus: 413,
  });
}

/** Reads a whole body. What comes after the limit is discarded, so the connection stays usable. */
export function readBody(request: HttpRequest, limit: number = MAX_BODY_BYTES): Promise<Buffer> {
  if (Number(request.headers["content-length"]) > limit) return Promise.reject(bodyTooLarge());
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    request.on("data", (chunk: Buffer) => {
      const wasWithinLimit = size <= limit;
      size += chunk.length;
      if (size <= limit) chunks.push(chunk);
      else if (wasWithinLimit) reject(bodyTooLarge());
    });
    request.on("end", () => {
      if (request.aborted) reject(canceled());
      else resolve(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks));
    });
    request.on("error", () => reject(canceled()));
  });
}

/**
 * Reads a whole body within the port's limits. `framingBytes` do not count towards the size limit.
 * The rest of a rejected body is discarded, so the connection stays usable.
 */
export function readWholeBody(exchange: Exchange, framingBytes: number = 0): Promise<Buffer> {
  const { request, bodyLimit } = exchange;
  const limit = bodyLimit.maxBytes + framingBytes;
  if (Number(request.headers["content-length"]) > limit)
    return Promise.reject(bodyLimit.tooLarge());
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    request.on("data", function onData(chunk: Buffer) {
      try {
        size += chunk.length;
        if (size > limit) throw bodyLimit.tooLarge();
        bodyLimit.hold(exchange, size);
        chunks.push(chunk);
      } catch (error) {
        request.off("data", onData);
        chunks.length = 0;
        reject(error);
      }
    });
    request.on("end", () => {
      if (request.aborted) reject(canceled());
      else resolve(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks.splice(0)));
    });
    request.on("error", () => reject(canceled()));
  });
}
