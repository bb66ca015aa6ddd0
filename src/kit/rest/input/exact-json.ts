import { randomUUID } from "node:crypto";
import { STRING_OR_NUMBER } from "../../core/json-numbers.js";

// No client can guess this key, so none can pass an object off as a number.
const NUMBER_TEXT = randomUUID();
const MAY_ROUND = /[\d.]{16}|\d[eE]/;

/**
 * JSON.parse, except that a number which it might round is kept as its text, for `numberTextOf`.
 * Node 20 does not show a reviver the source, so such numbers are rewritten before a second parse.
 */
export function parseExactJson(text: string): unknown {
  const value: unknown = JSON.parse(text);
  if (!MAY_ROUND.test(text)) return value;
  const marked = text.replace(STRING_OR_NUMBER, (token) =>
    token.startsWith('"') || !MAY_ROUND.test(token) ? token : `{"${NUMBER_TEXT}":"${token}"}`,
  );
  return marked.length === text.length ? value : JSON.parse(marked);
}

/** The text of a JSON number, or undefined for any other value. */
export function numberTextOf(value: unknown): string | undefined {
  if (typeof value === "number") return `${value}`;
  return (value as Record<string, string> | null | undefined)?.[NUMBER_TEXT];
}

export function isJsonObject(value: unknown): value is Record<string, unknown> {
  return (
    typeof value === "object" && value !== null && !Array.isArray(value) && !(NUMBER_TEXT in value)
  );
}
