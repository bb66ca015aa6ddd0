import { randomUUID } from "node:crypto";
import { ScalarType } from "@bufbuild/protobuf";

/* REST and RPC both use this file to read 64-bit numbers from JSON without rounding them. */

// No client can guess this key, so none can pass an object off as a number.
const EXACT_NUMBER = randomUUID();
const MAY_ROUND = /[\d.]{16}|\d[eE]/;

/** A number as it was written, and its offset in the JSON text. */
export type ExactNumber = readonly [text: string, offset: number];

/**
 * Works like JSON.parse, but keeps the text of each number that might be rounded. `exactNumberOf`
 * returns that text. On Node 20 a reviver cannot see the source text, so such numbers are replaced
 * with marker objects and the JSON is parsed again.
 */
export function parseExactJson(text: string): unknown {
  const value: unknown = JSON.parse(text);
  if (!MAY_ROUND.test(text)) return value;
  const quoteOrNumber = /"|[-\d][-+\d.eE]*/g;
  let marked = "";
  let copied = 0;
  for (let match = quoteOrNumber.exec(text); match !== null; match = quoteOrNumber.exec(text)) {
    const { 0: token, index } = match;
    if (token === '"') quoteOrNumber.lastIndex = endOfString(text, index);
    else if (MAY_ROUND.test(token)) {
      marked += `${text.slice(copied, index)}{"${EXACT_NUMBER}":["${token}",${index}]}`;
      copied = index + token.length;
    }
  }
  return copied === 0 ? value : JSON.parse(marked + text.slice(copied));
}

/**
 * Returns the index after the string that opens at `start` in valid JSON. A regular expression
 * would overflow its stack on a string with millions of escapes.
 */
function endOfString(json: string, start: number): number {
  let index = start + 1;
  while (json[index] !== '"') index += json[index] === "\\" ? 2 : 1;
  return index + 1;
}

export function exactNumberOf(value: unknown): ExactNumber | undefined {
  return (value as Record<string, ExactNumber> | null | undefined)?.[EXACT_NUMBER];
}

/** The text of a JSON number, or undefined for any other value. */
export function numberTextOf(value: unknown): string | undefined {
  return typeof value === "number" ? `${value}` : exactNumberOf(value)?.[0];
}

export function isJsonObject(value: unknown): value is Record<string, unknown> {
  return (
    typeof value === "object" && value !== null && !Array.isArray(value) && !(EXACT_NUMBER in value)
  );
}

const LONG_TYPES = new Set<ScalarType | undefined>([
  ScalarType.INT64,
  ScalarType.UINT64,
  ScalarType.SINT64,
  ScalarType.FIXED64,
  ScalarType.SFIXED64,
]);

export function is64Bit(type: ScalarType | undefined): boolean {
  return LONG_TYPES.has(type);
}
