import { TextDecoder } from "node:util";
import { StartupError } from "../../../kit/index.js";
import { countLineEnds, peek, unreadable } from "./reading.js";

/** Decodes the next bytes, or with none, what is left. A byte that is not valid becomes U+FFFD. */
type Decode = (bytes?: Buffer) => string;

// Both are keyed by a file's first bytes, in hex. UTF-32's mark starts with that of UTF-16.
const BYTE_ORDER_MARKS = {
  efbbbf: "utf-8",
  fffe0000: "utf-32le",
  "0000feff": "utf-32be",
  fffe: "utf-16le",
  feff: "utf-16be",
};
const NOT_TEXT = {
  "504b0304": "a workbook or a zip archive; save it as CSV",
  d0cf11e0: "a workbook; save it as CSV",
  "1f8b": "compressed; pipe it through gunzip",
};

/** A file's text, in the encoding that it marks, else the one given, else UTF-8. */
export async function* decode(
  source: AsyncIterable<Buffer>,
  given: string | undefined,
): AsyncGenerator<string> {
  const [head, all] = await peek(source, (pieces) => Buffer.concat(pieces).length >= 64);
  const encoding = encodingOf(Buffer.concat(head).subarray(0, 64), given);
  // U+FFFD may be the file's own. The strict decoder knows whether; the other, where.
  const [strict, lenient] = [createDecoder(encoding, true), createDecoder(encoding, false)];
  let line = 1;
  let endedInReturn = false;

  function next(bytes?: Buffer): string {
    const raw = lenient(bytes);
    const text = (endedInReturn ? raw.replace(/^\n/, "") : raw).replace(/\r\n?/g, "\n");
    if (raw !== "") endedInReturn = raw.endsWith("\r");
    try {
      strict(bytes);
    } catch {
      throw unreadable(
        line + countLineEnds(text.split("\ufffd", 1)[0] ?? ""),
        `the text is not valid ${encoding.toUpperCase()}; name the file's encoding with --encoding, ` +
          "such as windows-1252 (Excel in Western Europe and the Americas), windows-1251 or shift_jis",
      );
    }
    line += countLineEnds(text);
    return text;
  }

  for await (const bytes of all) yield next(bytes);
  yield next();
}

function encodingOf(head: Buffer, given: string | undefined): string {
  const hex = head.toString("hex");
  const lookUp = (table: Record<string, string>): string | undefined =>
    Object.entries(table).find(([start]) => hex.startsWith(start))?.[1];
  const kind = lookUp(NOT_TEXT);
  if (kind !== undefined) throw new StartupError(`the file is ${kind}`);
  return lookUp(BYTE_ORDER_MARKS) ?? given?.toLowerCase() ?? encodingByZeros(head);
}

/** No text holds NUL, so zero bytes are the upper part of wide characters. */
function encodingByZeros(head: Buffer): string {
  const zeros = (step: number, offset: number): number =>
    head.filter((byte, at) => at % step === offset && byte === 0).length / (head.length / step);
  if (zeros(4, 2) === 1 && zeros(4, 3) === 1) return "utf-32le";
  if (zeros(4, 0) === 1 && zeros(4, 1) === 1) return "utf-32be";
  if (zeros(2, 1) > 0.25) return "utf-16le";
  return zeros(2, 0) > 0.25 ? "utf-16be" : "utf-8";
}

function createDecoder(encoding: string, fatal: boolean): Decode {
  if (/^utf-?32([lb]e)?$/.test(encoding)) return createUtf32Decoder(encoding.endsWith("be"), fatal);
  try {
    const decoder = new TextDecoder(encoding, { fatal });
    return (bytes) => decoder.decode(bytes, { stream: bytes !== undefined });
  } catch {
    throw new StartupError(
      "--encoding takes a name that browsers know, such as windows-1252, iso-8859-2, macintosh or gbk",
    );
  }
}

/** TextDecoder lacks UTF-32, which PowerShell can write. */
function createUtf32Decoder(isBigEndian: boolean, fatal: boolean): Decode {
  let rest = Buffer.alloc(0);
  const invalid = (): string => {
    if (fatal) throw new RangeError("not UTF-32");
    return "\ufffd";
  };
  return (bytes) => {
    if (bytes === undefined) return rest.length > 0 ? invalid() : "";
    const whole = Buffer.concat([rest, bytes]);
    rest = whole.subarray(whole.length - (whole.length % 4));
    return Array.from({ length: whole.length >> 2 }, (_, index) => {
      const point = isBigEndian ? whole.readUInt32BE(4 * index) : whole.readUInt32LE(4 * index);
      return point > 0x10ffff ? invalid() : String.fromCodePoint(point);
    }).join("");
  };
}
