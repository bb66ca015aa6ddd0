import { randomUUID } from "node:crypto";
import { ScalarType } from "@bufbuild/protobuf";

/* How both tiers read a 64-bit number from JSON exactly. */

// No client can guess this key, so none can pass an object off as a number.
const EXACT_NUMBER = randomUUID();
const MAY_ROUND = /[\d.]{16}|\d[eE]/;
// It matches whole strings too, so that their digits are passed over.
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|[-\d][-+\d.eE]*/g;

/** A number as it was written, and its offset in the JSON text. */
export type ExactNumber = readonly [text: string, offset: number];

/**
 * JSON.parse, except that a number which it might round is kept as its text, for `exactNumberOf`.
 * Node 20 does not show a reviver the source, so such numbers are rewritten before a second parse.
 */
export function parseExactJson(text: string): unknown {
  const value: unknown = JSON.parse(text);
  if (!MAY_ROUND.test(text)) return value;
  const marked = text.replace(STRING_OR_NUMBER, (token, offset: number) =>
    token.startsWith('"') || !MAY_ROUND.test(token)
      ? token
      : `{"${EXACT_NUMBER}":["${token}",${offset}]}`,
  );
  return marked.length === text.length ? value : JSON.parse(marked);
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
