import { promisify, TextDecoder } from "node:util";
import zlib from "node:zlib";
import { DomainError } from "../../core/errors.js";
import { bodyTooLarge, MAX_BODY_BYTES, readBody } from "../../http/body.js";
import { type HttpRequest, headerOf } from "../../http/exchange.js";
import { isJsonObject, parseExactJson } from "./exact-json.js";

const decompressors = new Map([
  ["gzip", promisify(zlib.gunzip)],
  ["deflate", promisify(zlib.inflate)],
  ["br", promisify(zlib.brotliDecompress)],
]);
const utf8 = new TextDecoder("utf-8", { fatal: true });

/** Reads the body as JSON whatever its Content-Type, since `curl -d` sets none that fits. Undefined if it is empty. */
export async function readJson(request: HttpRequest): Promise<unknown> {
  const sent = await readBody(request);
  const coding = headerOf(request, "content-encoding")?.toLowerCase() || "identity";
  const bytes = coding === "identity" ? sent : await decompress(sent, coding);
  const text = decodeText(bytes, request.headers["content-type"] ?? "").trim();
  try {
    return text === "" ? undefined : parseExactJson(text);
  } catch (error) {
    throw invalidBody(`is not valid JSON: ${(error as Error).message.toWellFormed()}`);
  }
}

/** Throws unless the body is a JSON object, or is empty where that stands for `{}`. */
export function requireObject(body: unknown, mayBeEmpty: boolean): void {
  if (body === undefined && !mayBeEmpty) throw invalidBody("is empty; send a JSON object");
  if (body !== undefined && !isJsonObject(body)) throw invalidBody("must be a JSON object");
}

async function decompress(bytes: Buffer, coding: string): Promise<Buffer> {
  const decompressor = decompressors.get(coding);
  if (decompressor === undefined)
    throw invalidBody("has a Content-Encoding other than gzip, deflate or br");
  return decompressor(bytes, { maxOutputLength: MAX_BODY_BYTES }).catch((error) => {
    throw error.code === "ERR_BUFFER_TOO_LARGE"
      ? bodyTooLarge()
      : invalidBody(`is not valid ${coding}`);
  });
}

function decodeText(bytes: Buffer, contentType: string): string {
  const declared = /;\s*charset\s*=\s*"?([^\s";]+)/i.exec(contentType)?.[1];
  const decoder = decoderFor(encodingShownBy(bytes) ?? declared?.toLowerCase() ?? "utf-8");
  try {
    // Outside stream mode, some Node versions read Windows-1252 as Latin-1 and lose € and quotes.
    return decoder === utf8
      ? utf8.decode(bytes)
      : decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    const name = decoder.encoding.toUpperCase();
    throw invalidBody(
      `is not valid ${name}; save it as UTF-8, or name its charset in Content-Type`,
    );
  }
}

/** By byte-order mark, or else by the zero byte beside the first character, which JSON makes ASCII. */
function encodingShownBy(bytes: Buffer): string | undefined {
  if (bytes.length < 4) return undefined;
  const start = bytes.readUInt32BE(0);
  if (start >>> 8 === 0xefbbbf) return "utf-8";
  if (start >>> 16 === 0 || (start & 0xffff) === 0) return "utf-32";
  if (start >>> 16 === 0xfffe || bytes[1] === 0) return "utf-16le";
  if (start >>> 16 === 0xfeff || bytes[0] === 0) return "utf-16be";
  return undefined;
}

function decoderFor(encoding: string): TextDecoder {
  // TextDecoder takes ASCII to mean Windows-1252, which would turn mislabelled UTF-8 into nonsense.
  if (/^(utf-?8|(us-)?ascii)$/.test(encoding)) return utf8;
  try {
    return new TextDecoder(encoding, { fatal: true });
  } catch {
    throw invalidBody(`is in ${encoding.slice(0, 40)}, which is not supported; send UTF-8`);
  }
}

function invalidBody(message: string): DomainError {
  return new DomainError("invalid_argument", "INVALID_BODY", "invalid request body", {
    details: [{ field: "body", message }],
  });
}
