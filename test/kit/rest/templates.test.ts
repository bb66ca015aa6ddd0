import fc from "fast-check";
import { expect, test } from "vitest";
import { Router } from "../../../src/kit/rest/routes/router.js";
import {
  ONE,
  parseTemplate,
  REST,
  TemplateError,
  templatesOverlap,
} from "../../../src/kit/rest/routes/template.js";

const literal = fc.constantFrom("a", "b", "v1", "x.y-z");
const plain = fc.oneof(literal, fc.constant("*"));
/** A template by the grammar, as groups of segments; a group with `isVariable` is in braces. */
const grammatical = fc
  .record({
    groups: fc.array(
      fc.record({
        segments: fc.array(plain, { minLength: 1, maxLength: 2 }),
        isVariable: fc.boolean(),
      }),
      { minLength: 1, maxLength: 3 },
    ),
    // The group that ends in `**`, if there are that many.
    openGroup: fc.nat(4),
    verb: fc.constantFrom("", "go"),
  })
  .map(({ groups, openGroup, verb }) => {
    const all = groups.map((group, index) => ({
      ...group,
      segments: [...group.segments, ...(index === openGroup ? ["**"] : [])],
    }));
    const parts = all.map(({ segments, isVariable }, index) =>
      isVariable ? `{f${index}.g=${segments.join("/")}}`.replace("=*}", "}") : segments.join("/"),
    );
    return { all, verb, text: `/${parts.join("/")}${verb && `:${verb}`}` };
  });
const symbolOf = (segment: string) => ({ "*": ONE, "**": REST })[segment] ?? segment;
const path = fc.array(fc.oneof(literal, fc.constant("other")), { minLength: 1, maxLength: 5 });

function matches(text: string, target: string) {
  const router = new Router<string>();
  router.add("GET", parseTemplate(text), text);
  return router.find("GET", target) !== undefined;
}

test("a template of the grammar is read into its parts", () => {
  fc.assert(
    fc.property(grammatical, ({ all, verb, text }) => {
      const template = parseTemplate(text);
      expect(template.verb).toBe(verb);
      expect(template.segments).toEqual(all.flatMap(({ segments }) => segments.map(symbolOf)));
      expect(
        template.variables.map(({ start, end }) => template.segments.slice(start, end)),
      ).toEqual(
        all.filter(({ isVariable }) => isVariable).map(({ segments }) => segments.map(symbolOf)),
      );
    }),
    { seed: 1, numRuns: 1000 },
  );
});

test("any other text is read or refused in words, and nothing malformed gets through", () => {
  const token = fc.constantFrom(..."/ / / { } = * ** : . a b %2F % \n é ? #".split(" "), " ");
  const soup = fc.array(token, { maxLength: 12 }).map((tokens) => `/${tokens.join("")}`);
  const damaged = fc
    .tuple(grammatical, fc.nat(), fc.nat(1), token)
    .map(
      ([{ text }, at, cut, added]) =>
        text.slice(0, at % text.length) + added + text.slice((at % text.length) + cut),
    );
  // The grammar of google/api/http.proto, written out apart from the parser.
  const name = "(?:[\\w.~!$&'()+,;=@-]|%[\\dA-Fa-f]{2})+";
  const segment = `(?:\\*\\*?|${name})`;
  const part = `(?:${segment}|\\{[a-zA-Z]\\w*(?:\\.[a-zA-Z]\\w*)*(?:=${segment}(?:/${segment})*)?\\})`;
  const grammar = new RegExp(`^/(?:${part}(?:/${part})*/?(?::${name})?|/?)$`);
  fc.assert(
    fc.property(fc.oneof(soup, damaged, fc.string({ unit: "binary" })), (text) => {
      try {
        parseTemplate(text);
      } catch (error) {
        return error instanceof TemplateError;
      }
      return grammar.test(text);
    }),
    { seed: 2, numRuns: 20_000 },
  );
});

test("the router matches what a regular expression of the template does", () => {
  fc.assert(
    fc.property(
      grammatical,
      path,
      fc.constantFrom("", ":go"),
      ({ all, verb, text }, segments, asked) => {
        fc.pre(verb !== "" || asked === "");
        const pattern = all
          .flatMap((group) => group.segments)
          .map((segment) => ({ "*": "/[^/]+", "**": "(/.*)?" })[segment] ?? `/${segment}`);
        const target = `/${segments.join("/")}${asked}`;
        expect(matches(text, target)).toBe(
          new RegExp(`^${pattern.join("")}${verb && ":go"}$`).test(target),
        );
      },
    ),
    { seed: 3, numRuns: 3000 },
  );
});

test("two templates that match one path overlap", () => {
  const verbless = grammatical.map(({ text }) => text.replace(":go", ""));
  fc.assert(
    fc.property(verbless, verbless, path, (one, other, segments) => {
      const bothMatch = [one, other].every((text) => matches(text, `/${segments.join("/")}`));
      return !bothMatch || templatesOverlap(parseTemplate(one), parseTemplate(other));
    }),
    { seed: 4, numRuns: 3000 },
  );
  expect(templatesOverlap(parseTemplate("/a/{x}"), parseTemplate("/b/**"))).toBe(false);
});
