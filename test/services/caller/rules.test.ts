import { inspect } from "node:util";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { createThrottle } from "../../../src/kit/core/throttle.js";
import { createCallIds } from "../../../src/services/caller/domain/call-id.js";
import { createHostAllowList } from "../../../src/services/caller/domain/host-policy.js";
import { parseInstant } from "../../../src/services/caller/domain/instant.js";
import { parseTarget, printable } from "../../../src/services/caller/domain/target.js";

const seeded = { seed: 7 };

function problemWith(url: string) {
  try {
    parseTarget(url);
  } catch (error) {
    return error;
  }
  return undefined;
}

describe("a URL", () => {
  test.each([
    [" ", /required/],
    ["a.test/path", /must start with/],
    ["ftp://u:secret@a.test", /must start with/],
    ["http:a.test", /must start with/],
    ["http:///a.test", /must start with/],
    ["http://a.test\\@b.test", /must start with/],
    ["http://u:secret@a.test:99999", /malformed/],
    ["http://u:sec/ret@a.test", /malformed/],
    ["http://u:secret@", /malformed/],
    ["http://a b.test", /malformed/],
    ["http://a.test/\0", /control character/],
    ["http://a.\ntest", /control character/],
    ["http://a.test/\ud800", /surrogate/],
    [`http://${"a.".repeat(130)}test`, /longer than 253/],
    [`http://a.test/${"ü".repeat(4090)}`, /longer than 8192/],
  ])("is refused with its cause and without its password (%#)", (url, cause) => {
    const error = problemWith(url);
    expect(error).toMatchObject({
      code: "invalid_argument",
      reason: "INVALID_URL",
      message: "invalid URL",
    });
    expect(error.details).toEqual([{ field: "url", message: expect.stringMatching(cause) }]);
    expect(inspect(error)).not.toContain("secret");
  });

  test.each([
    [" \thttp://a.test/x\r\n", "http://a.test/x", "a.test"],
    ["HTTPS://Bücher.Test.:8443", "HTTPS://Bücher.Test.:8443", "xn--bcher-kva.test"],
    ["http://u:p@ss:x@[::1]:80/a@b", "http://u:***@[::1]:80/a@b", "::1"],
    ["http://u@127.1:80/a:b@c", "http://u@127.1:80/a:b@c", "127.0.0.1"],
    ["http://a.test/".padEnd(8192, "a"), "http://a.test/".padEnd(8192, "a"), "a.test"],
  ])("is shown as given, but for its password (%#)", (url, shown, host) => {
    expect(parseTarget(url)).toMatchObject({ shown, host });
  });

  test("never shows a password that would be sent", () => {
    const text = fc.string({ unit: fc.constantFrom(..."ab:@/\\?#%[] 1") });
    fc.assert(
      fc.property(text, text, (user, password) => {
        const given = `http://${user}:${password}SECRET@a.test/`;
        fc.pre(problemWith(given) === undefined);
        const { url, shown } = parseTarget(given);
        expect(new URL(shown).password).toMatch(/^(\*\*\*)?$/);
        expect(new URL(shown).host).toBe(url.host);
        if (url.password.includes("SECRET")) expect(shown).not.toContain("SECRET");
      }),
      { ...seeded, numRuns: 500 },
    );
  });
});

test("a target's text is made well-formed, also where the cut splits a pair", () => {
  expect(printable("a\0b\udc00c😀😀", 8)).toBe("a b c😀 ");
});

test("call ids are version 7 UUIDs that rise, also within a millisecond", () => {
  const nextId = createCallIds();
  const ids = Array.from({ length: 3000 }, (_, index) => nextId(0x019b34a15c00 + (index >> 10)));
  expect(ids[0]).toMatch(/^019b34a1-5c00-7[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/);
  expect([...new Set(ids)].sort()).toEqual(ids);
});

test.each([
  ["a.test", true],
  ["x.a.test", false],
  ["b.test", false],
  ["x.y.b.test", true],
  ["xb.test", false],
  ["x.b.test.evil.test", false],
  ["xn--bcher-kva.test", true],
  ["::1", true],
])("the host allow-list takes %s: %s", (host, allowed) => {
  expect(createHostAllowList(["A.test.", "*.b.test", "bücher.test", "[0::1]"])(host)).toBe(allowed);
});

describe("the host throttle", () => {
  test("refills at its rate, for each host alone", () => {
    const take = createThrottle(2);
    const calls = [
      ["a", 0],
      ["a", 0],
      ["a", 0],
      ["b", 0],
      ["a", 499],
      ["a", 501],
      ["a", 501],
    ] as const;
    expect(calls.map(([host, at]) => take(host, at))).toEqual([
      true,
      true,
      false,
      true,
      false,
      true,
      false,
    ]);
  });

  test("never lets more through than its burst and its rate", () => {
    const gaps = fc.array(fc.oneof(fc.nat(20), fc.nat(900)), { minLength: 50, maxLength: 150 });
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 5 }), gaps, (rate, pauses) => {
        const take = createThrottle(rate);
        let now = 0;
        const passed = pauses.map((pause) => (now += pause)).filter((at) => take("a", at));
        expect(passed.length).toBeGreaterThanOrEqual(rate);
        return passed.every((from, first) =>
          passed
            .slice(first)
            .every((to, more) => more + 1 <= rate + ((to - from) * rate) / 1000 + 1e-6),
        );
      }),
      seeded,
    );
  });
});

test.each([
  ["0", "1970-01-01T00:00:00.000000Z"],
  ["1797565200.25", "2026-12-18T03:40:00.250000Z"],
  ["2026-01-01t00:30:00.123456789+01:00", "2025-12-31T23:30:00.123456Z"],
  ["2026-01-01T00:30:00 01:00", "2025-12-31T23:30:00.000000Z"],
  ["2026-01-01 00:30:00-01:30", "2026-01-01T02:00:00.000000Z"],
  ["2026-02-30T00:00:00Z", undefined],
  ["2026-01-01T00:00:00", undefined],
  ["0000-01-01T00:00:00Z", undefined],
  ["1797565200000", undefined],
  ["yesterday", undefined],
])("the time %s reads as %s", (text, instant) => {
  expect(parseInstant(text)).toBe(instant);
});
