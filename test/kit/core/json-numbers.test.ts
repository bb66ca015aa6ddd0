import { expect, test } from "vitest";
import { exactNumberOf, parseExactJson } from "../../../src/kit/core/json-numbers.js";

const LONG = "9007199254740993";

test("a long number is kept beside a string with millions of escapes", () => {
  const text = "\n".repeat(5_000_000);
  const parsed = parseExactJson(`{"text":${JSON.stringify(text)},"id":${LONG}}`);
  expect(parsed.text.length).toBe(text.length);
  expect(exactNumberOf(parsed.id)).toEqual([LONG, 10_000_016]);
});

test("digits inside a string stay text, whatever quotes and backslashes surround them", () => {
  const parts = ["", '"', "\\", '\\"', "\\\\", LONG];
  for (const text of parts.flatMap((before) => parts.map((after) => before + LONG + after))) {
    const quoted = JSON.stringify(text);
    const [first, number, last] = parseExactJson(`[${quoted},-${LONG},${quoted}]`);
    expect([first, exactNumberOf(number), last]).toEqual([
      text,
      [`-${LONG}`, quoted.length + 2],
      text,
    ]);
  }
});
