import { MAX_HEADER_BYTES } from "../connection.js";

const LF = 0x0a;
const CR = 0x0d;

/** The target sent something that cannot be read as a reply. */
export class MalformedReply extends Error {}

/** A place in the bytes that have just arrived. */
export interface Cursor {
  readonly bytes: Buffer;
  at: number;
}

/**
 * Splits incoming bytes into lines. It throws after MAX_HEADER_BYTES, until `renewAllowance` resets
 * the count.
 */
export class LineReader {
  /** The start of a line whose end has not arrived. */
  partial: string = "";
  sawBareLineFeed: boolean = false;
  #allowance: number = MAX_HEADER_BYTES;

  /** The next line as Latin-1, without its end, or undefined if the bytes run out first. */
  next(cursor: Cursor): string | undefined {
    const { bytes, at } = cursor;
    const lineFeed = bytes.indexOf(LF, at);
    cursor.at = lineFeed < 0 ? bytes.length : lineFeed + 1;
    this.#allowance -= cursor.at - at;
    if (this.#allowance < 0) {
      throw new MalformedReply(`the reply's headers are over ${MAX_HEADER_BYTES} bytes`);
    }
    if (lineFeed < 0) {
      this.partial += bytes.toString("latin1", at);
      return undefined;
    }
    const line = this.partial + bytes.toString("latin1", at, lineFeed);
    this.partial = "";
    if (line.charCodeAt(line.length - 1) === CR) return line.slice(0, -1);
    this.sawBareLineFeed = true;
    return line;
  }

  renewAllowance(): void {
    this.#allowance = MAX_HEADER_BYTES;
  }
}

export function isBlank(code: number): boolean {
  return code === 0x20 || code === 0x09;
}

/** Strips spaces and tabs only. `trim` would also take 0xA0, which is part of many UTF-8 letters. */
export function trimBlanks(text: string, from: number = 0): string {
  let start = from;
  let end = text.length;
  while (start < end && isBlank(text.charCodeAt(start))) start++;
  while (end > start && isBlank(text.charCodeAt(end - 1))) end--;
  return text.slice(start, end);
}
