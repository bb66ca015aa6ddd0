import { TextDecoder } from "node:util";
import { isJsonObject, parseExactJson } from "../../core/json-numbers.js";
import { decompress, invalidBody, readWholeBody } from "../../http/body.js";
import { type Exchange, type HttpRequest, headerOf } from "../../http/exchange.js";
import { checkJsonValueCount } from "../../http/value-count.js";

const utf8 = new TextDecoder("utf-8", { fatal: true });
const PADDING = Buffer.from("  ");

/** The body's Content-Encoding, or undefined if it is not compressed. */
export function codingOf(request: HttpRequest): string | undefined {
  const coding = headerOf(request, "content-encoding")?.toLowerCase() || "identity";
  return coding === "identity" ? undefined : coding;
}

export async function readBytes(exchange: Exchange): Promise<Buffer> {
  const sent = await readWholeBody(exchange);
  const coding = codingOf(exchange.request);
  return coding === undefined || sent.length === 0 ? sent : decompress(exchange, sent, coding);
}

/** Parses a body as JSON whatever its Content-Type is, because `curl -d` labels JSON as a form. */
export function jsonIn(bytes: Buffer, contentType: string): unknown {
  return parseJson(decodeText(decoderFor(bytes, contentType), bytes, true));
}

/** Parses JSON, or throws a 400. Returns undefined if the text is only white space. */
export function parseJson(text: string): unknown {
  const trimmed = text.trim();
  checkJsonValueCount(trimmed);
  try {
    return trimmed === "" ? undefined : parseExactJson(trimmed);
  } catch (error) {
    throw invalidBody(`is not valid JSON: ${(error as Error).message.toWellFormed()}`);
  }
}

/** Throws a 400 unless the body is a JSON object. With `mayBeEmpty`, it may also be missing. */
export function requireObject(body: unknown, mayBeEmpty: boolean): void {
  if (body === undefined && !mayBeEmpty) throw invalidBody("is empty; send a JSON object");
  if (body !== undefined && !isJsonObject(body)) throw invalidBody("must be a JSON object");
}

/** Decodes a body's text as it arrives. */
export async function* textChunks(
  chunks: AsyncIterable<Buffer>,
  contentType: string,
): AsyncIterable<string> {
  let decoder: TextDecoder | undefined;
  let pending: Buffer = Buffer.alloc(0);
  for await (const chunk of chunks) {
    pending = Buffer.concat([pending, chunk]);
    // Two bytes show the encoding. Waiting for more could hold back a whole message, `{}`.
    if (decoder === undefined && pending.length < 2) continue;
    // The shared UTF-8 decoder cannot keep a stream's state, so this one is always new.
    decoder ??= new TextDecoder(
      decoderFor(Buffer.concat([pending, PADDING]), contentType).encoding,
      { fatal: true },
    );
    yield decodeText(decoder, pending, false);
    pending = Buffer.alloc(0);
  }
  yield decodeText(decoder ?? utf8, pending, true);
}

function decodeText(decoder: TextDecoder, bytes: Buffer, isLast: boolean): string {
  try {
    if (decoder === utf8) return utf8.decode(bytes);
    // Outside stream mode, some Node versions read Windows-1252 as Latin-1 and lose € and quotes.
    return decoder.decode(bytes, { stream: true }) + (isLast ? decoder.decode() : "");
  } catch {
    const name = decoder.encoding.toUpperCase();
    throw invalidBody(
      `is not valid ${name}; save it as UTF-8, or name its charset in Content-Type`,
    );
  }
}

/**
 * Detects the encoding from a byte-order mark. JSON starts with an ASCII character, so a zero byte
 * beside that character also reveals UTF-16 or UTF-32.
 */
function encodingShownBy(bytes: Buffer): string | undefined {
  if (bytes.length < 4) return undefined;
  const start = bytes.readUInt32BE(0);
  if (start >>> 8 === 0xefbbbf) return "utf-8";
  if (start >>> 16 === 0 || (start & 0xffff) === 0) return "utf-32";
  if (start >>> 16 === 0xfffe || bytes[1] === 0) return "utf-16le";
  if (start >>> 16 === 0xfeff || bytes[0] === 0) return "utf-16be";
  return undefined;
}

function decoderFor(start: Buffer, contentType: string): TextDecoder {
  const declared = /;\s*charset\s*=\s*"?([^\s";]+)/i.exec(contentType)?.[1];
  const encoding = encodingShownBy(start) ?? declared?.toLowerCase() ?? "utf-8";
  // TextDecoder takes ASCII to mean Windows-1252, which would turn mislabelled UTF-8 into nonsense.
  if (/^(utf-?8|(us-)?ascii)$/.test(encoding)) return utf8;
  try {
    return new TextDecoder(encoding, { fatal: true });
  } catch {
    throw invalidBody(`is in ${encoding.slice(0, 40)}, which is not supported; send UTF-8`);
  }
}
