import fc from "fast-check";
import { expect, test } from "vitest";
import { createAuth } from "../../../src/kit/core/auth.js";
import { decodeAuth, encodeAuth } from "../../../src/kit/core/auth-header.js";

const text = fc.string({ unit: "binary" });
const large = fc.integer({ min: 1000, max: 4000 }).map((length) => "é".repeat(length / 2));
const fields = fc.record({
  principal: fc.constant("jwt:a"),
  issuer: text,
  subject: text,
  claims: fc.dictionary(text, fc.oneof(text, fc.boolean(), large), { maxKeys: 3 }),
  scopes: fc.array(fc.oneof(text, text, large), { maxLength: 3 }),
});

test("the header is bounded, and each part arrives whole or throws when it is read", () => {
  const outcomes = new Set<string>();
  fc.assert(
    fc.property(fields, (given) => {
      const header = encodeAuth(createAuth(given));
      expect(header).toMatch(/^[\w-]{1,4096}$/);
      const auth = decodeAuth(header);
      expect([auth.issuer, auth.subject]).toEqual([given.issuer, given.subject]);
      const leftOut = ["claims", "scopes"].filter((part) => !Object.keys(auth).includes(part));
      outcomes.add(leftOut.join());
      for (const part of ["claims", "scopes"]) {
        if (leftOut.includes(part)) expect(() => auth[part]).toThrow("too large to forward");
        else expect(auth[part]).toEqual(given[part]);
      }
      // The next service is told the same, including what was left out.
      expect(encodeAuth(auth)).toBe(header);
    }),
    { seed: 1, numRuns: 300 },
  );
  expect([...outcomes].sort()).toEqual(["", "claims", "claims,scopes", "scopes"]);
});

const encode = (json: string) => Buffer.from(json).toString("base64url");
const valid = encode('{"principal":"key:1"}');

test.each([
  ["nothing", ""],
  ["two headers", `${valid}, ${valid}`],
  ["null", encode("null")],
  ["a line break in the principal", encode('{"principal":"a\\nb"}')],
  ["a subject that is a number", encode('{"principal":"a","subject":1}')],
  ["scopes that are one string", encode('{"principal":"a","scopes":"admin"}')],
  ["claims that are a list", encode('{"principal":"a","claims":[]}')],
  ["too much", encode(`{"principal":"${"a".repeat(4000)}"}`)],
])("a header with %s is rejected", (_name, header) => {
  expect(() => decodeAuth(header)).toThrow("x-twotier-auth takes");
});

test("only an API key can have the wildcard", () => {
  const auth = { principal: "a", scopes: ["*"] };
  expect(createAuth(auth).hasScope("admin")).toBe(true);
  expect(createAuth({ ...auth, issuer: "i" }).hasScope("admin")).toBe(false);
});

test("a handler cannot change the nested claims that the caller's next request gets", () => {
  const header = encodeAuth(createAuth({ principal: "jwt:a", claims: { org: { roles: ["a"] } } }));
  expect(() => decodeAuth(header).claims.org.roles.push("admin")).toThrow(TypeError);
  expect(decodeAuth(header).claims).toEqual({ org: { roles: ["a"] } });
});
