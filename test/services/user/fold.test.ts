import fc from "fast-check";
import { expect, test } from "vitest";
import { fold } from "../../../src/services/user/domain/fold.js";

const seeded = { seed: 20261, numRuns: 2000 };
const letters = fc.string({
  unit: fc.constantFrom(..."aZéÜñßẞσςΣΐжЖǅﬁKÅİ李한ａ１ @.\u0301\u0308\u0323"),
});
const anyText = fc.oneof(letters, fc.string({ unit: "grapheme" }), fc.string({ unit: "binary" }));

test("folding twice changes nothing", () => {
  fc.assert(
    fc.property(anyText, (text) => fold(fold(text)) === fold(text)),
    seeded,
  );
});

test("every Unicode form folds alike", () => {
  fc.assert(
    fc.property(
      anyText,
      fc.constantFrom("NFC", "NFD", "NFKC", "NFKD"),
      (text, form) => fold(text.normalize(form)) === fold(text),
    ),
    seeded,
  );
});

test("upper and lower case fold alike", () => {
  fc.assert(
    fc.property(
      letters,
      (text) => fold(text.toUpperCase()) === fold(text) && fold(text.toLowerCase()) === fold(text),
    ),
    seeded,
  );
});

test("an invisible character changes nothing, wherever it stands", () => {
  const invisible = fc.constantFrom(
    ..."\u00ad\u034f\u200b\u200d\u202e\u2060\u3164\ufe0f\ufeff\u{e0041}",
  );
  fc.assert(
    fc.property(
      anyText,
      invisible,
      anyText,
      (before, mark, after) => fold(before + mark + after) === fold(before + after),
    ),
    seeded,
  );
});

test.each([
  ["rene", "rené"],
  ["kadin", "kadın"],
  ["a b", "ab"],
  ["ada", "аda"],
  ["か", "が"],
])("%s and %s stay apart", (one, other) => {
  expect(fold(one)).not.toBe(fold(other));
});

test("stored keys keep their form", () => {
  expect(["Straße", "ΟΔΟΣ", "Ｊu\u0308rgen", "İ"].map(fold)).toEqual([
    "strasse",
    "οδοσ",
    "j\u00fcrgen",
    "i\u0307",
  ]);
});
