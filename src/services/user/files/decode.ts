import { TextDecoder } from "node:util";
import { StartupError } from "../../../kit/index.js";
import { countLineEnds, peek, unreadable } from "./reading.js";

/** Decodes the next bytes of a stream. A call without bytes ends the stream. */
type Decode = (bytes?: Buffer) => string;

// The keys of both tables are a file's first bytes, in hex. UTF-32LE must come before UTF-16LE,
// because its byte-order mark starts with the same two bytes.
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

/**
 * Decodes a file, and turns every line ending into a line feed. A byte-order mark decides the
 * encoding. Without one it is the given encoding, or else the form of Unicode that the bytes suggest.
 */
export async function* decode(
  source: AsyncIterable<Buffer>,
  given: string | undefined,
): AsyncGenerator<string> {
  const [head, all] = await peek(source, (pieces) => Buffer.concat(pieces).length >= 64);
  const encoding = encodingOf(Buffer.concat(head).subarray(0, 64), given);
  // A valid file may contain U+FFFD, so only the strict decoder can tell that a byte is invalid.
  // The lenient decoder's U+FFFD then shows on which line it is.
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

/** Text never contains NUL, so zero bytes must be the high bytes of UTF-16 or UTF-32 characters. */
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
