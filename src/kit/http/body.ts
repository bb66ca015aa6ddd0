import { on } from "node:events";
import { pipeline, type Transform } from "node:stream";
import zlib from "node:zlib";
import { canceled, DomainError } from "../core/errors.js";
import type { Exchange } from "./exchange.js";

/**
 * Reads a whole body within the port's limits. `framingBytes` do not count towards the size limit.
 * The rest of a rejected body is discarded, so the connection stays usable.
 */
export function readWholeBody(exchange: Exchange, framingBytes: number = 0): Promise<Buffer> {
  const { head, bare, bodyLimit } = exchange;
  const request = bare?.hasObjects === false ? bare.stream : exchange.request;
  if (Number(head.headers["content-length"]) - framingBytes > bodyLimit.maxBytes)
    return Promise.reject(bodyLimit.tooLarge());
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = -framingBytes;
    request.on("data", function onData(chunk: Buffer) {
      try {
        size += chunk.length;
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

/** A body as it arrives. It throws when the request is cancelled, even if the client is silent. */
export async function* bodyChunks({ request, context }: Exchange): AsyncIterable<Buffer> {
  const options = { signal: context.signal, close: ["end"], highWaterMark: 2 };
  try {
    for await (const [chunk] of on(request, "data", options)) yield chunk;
    if (request.aborted) throw canceled();
  } catch {
    throw context.cancellation ?? canceled();
  } finally {
    request.resume();
  }
}

const decompressors = new Map<string, () => Transform>([
  ["gzip", zlib.createGunzip],
  ["deflate", zlib.createInflate],
  ["br", zlib.createBrotliDecompress],
]);

export async function* decompressChunks(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  coding: string,
): AsyncIterable<Buffer> {
  const decompressor = decompressors.get(coding)?.();
  if (decompressor === undefined)
    throw invalidBody("has a Content-Encoding other than gzip, deflate or br");
  try {
    // A failure of either stream surfaces in the iteration, so the callback has nothing to do.
    yield* pipeline(chunks, decompressor, () => {});
  } catch (error) {
    throw error instanceof DomainError ? error : invalidBody(`is not valid ${coding}`);
  }
}

/** Decompresses a body or a message within the port's limits. */
export async function decompress(
  exchange: Exchange,
  bytes: Uint8Array,
  coding: string,
): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of decompressChunks([bytes], coding)) {
    size += chunk.length;
    exchange.bodyLimit.hold(exchange, Math.max(size, bytes.length));
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

export function invalidBody(message: string): DomainError {
  return new DomainError("invalid_argument", "INVALID_BODY", "invalid request body", {
    details: [{ field: "body", message }],
  });
}
