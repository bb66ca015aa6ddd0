import { type FieldProblem, invalidInput } from "../../../kit/index.js";
import { fold } from "./fold.js";

export const userFields = ["username", "email", "fullName"] as const;
export type UserField = (typeof userFields)[number];

/** A text in two forms: `text` is shown, and `key` is its folded form for comparisons. */
export interface FoldedText {
  readonly text: string;
  readonly key: string;
}

export type UserTexts = Record<UserField, FoldedText>;

export const protoNameOf: Readonly<Record<UserField, string>> = {
  username: "username",
  email: "email",
  fullName: "full_name",
};

// No valid text is this long in any Unicode form. The limit is checked first, because normalizing a
// long run of accents takes quadratic time.
const MAX_RAW_LENGTH = 2048;

interface Rule {
  readonly tooLong: string;
  readonly fits: (text: string) => boolean;
  readonly problem?: (value: FoldedText) => string | undefined;
}

const rules: Readonly<Record<UserField, Rule>> = {
  username: {
    tooLong: "must be at most 64 characters",
    fits: (text) => hasAtMost(64, text),
    problem: ({ key }) => (key === "" ? "is required" : undefined),
  },
  email: {
    tooLong: "must be at most 254 bytes",
    fits: (text) => Buffer.byteLength(text) <= 254,
    problem: ({ text, key }) => {
      if (key === "") return "is required";
      const hasBothSides = text.includes("@") && !key.startsWith("@") && !key.endsWith("@");
      return hasBothSides ? undefined : "must have text on both sides of an @";
    },
  },
  fullName: { tooLong: "must be at most 256 characters", fits: (text) => hasAtMost(256, text) },
};

/** Trims, normalizes and checks the named fields. One error names every field that is wrong. */
export function cleanFields<Field extends UserField>(
  fields: readonly Field[],
  given: Readonly<Record<Field, string>>,
): Record<Field, FoldedText> {
  const cleaned = {} as Record<Field, FoldedText>;
  const problems: FieldProblem[] = [];
  for (const field of fields) {
    const result = clean(given[field], rules[field]);
    if (typeof result === "string") problems.push({ field: protoNameOf[field], message: result });
    else cleaned[field] = result;
  }
  if (problems.length > 0) throw invalidInput(...problems);
  return cleaned;
}

const filterRule: Rule = {
  tooLong: "must be at most 256 characters",
  fits: (text) => hasAtMost(256, text),
};

/** Returns a filter's folded text, or undefined if none was given. */
export function cleanFilter(field: string, given: string): string | undefined {
  if (given === "") return undefined;
  const result = clean(given, filterRule);
  if (typeof result === "string") throw invalidInput({ field, message: result });
  return result.key;
}

/** Returns the cleaned text, or a string that says what is wrong with it. */
function clean(given: string, rule: Rule): FoldedText | string {
  const trimmed = given.trim();
  if (trimmed.length > MAX_RAW_LENGTH) return rule.tooLong;
  const unstorable = problemWithCharacters(trimmed);
  if (unstorable !== undefined) return unstorable;
  const text = trimmed.normalize("NFC");
  if (!rule.fits(text)) return rule.tooLong;
  const value = { text, key: fold(text) };
  return rule.problem?.(value) ?? value;
}

export function problemWithCharacters(text: string): string | undefined {
  if (/\p{Cc}/u.test(text)) return "must not contain control characters";
  return text.isWellFormed() ? undefined : "must not contain a lone surrogate";
}

export function hasAtMost(characters: number, text: string): boolean {
  return (
    text.length <= characters || (text.length <= 2 * characters && [...text].length <= characters)
  );
}
