import { type DescField, getOption } from "@bufbuild/protobuf";
import type {
  FieldRules,
  field as fieldOption,
  Int32Rules,
  message as messageOption,
  StringRules,
} from "@bufbuild/protovalidate/gen/buf/validate/validate_pb.js";
import { declaresRules } from "../../validation/declared.js";
import { enumNames } from "../input/scalars.js";
import { canBeUnset } from "../output/json-writer.js";
import { isOutputOnly, isRequired } from "../routes/fields.js";
import type { JsonForm } from "../routes/route.js";
import type { Json } from "./schemas.js";

const IGNORE_ALWAYS = 3;
// A back end's rules are repeated for each route, so long ones are left out.
const MAX_RULE_LENGTH = 2000;
const FORMATS: Readonly<Record<string, string>> = {
  ...Object.fromEntries(["email", "hostname", "ipv4", "ipv6", "uri", "uuid"].map((f) => [f, f])),
  uriRef: "uri-reference",
};

/** Adds to a field's schema those of its `buf.validate` rules that JSON Schema can express. */
export function withRules(schema: Json, field: DescField, form: JsonForm): Json {
  function add(base: Json, rules: FieldRules | undefined): Json {
    if (rules === undefined || rules.ignore === IGNORE_ALWAYS) return base;
    const keywords = keywordsOf(base, rules.type);
    const entries = Object.entries(keywords).filter(([, value]) => value !== undefined);
    return { ...base, ...Object.fromEntries(entries) };
  }

  function keywordsOf(base: Json, { case: kind, value }: FieldRules["type"]): Json {
    if (kind === "string" && base.type === "string") return stringKeywords(value);
    if (kind === "repeated" && base.type === "array")
      return {
        minItems: numberIn(value, "minItems"),
        maxItems: numberIn(value, "maxItems"),
        uniqueItems: value.unique || undefined,
        items: add(base.items as Json, value.items),
      };
    if (kind === "map" && field.fieldKind === "map")
      return {
        minProperties: numberIn(value, "minPairs"),
        maxProperties: numberIn(value, "maxPairs"),
        propertyNames: value.keys && add({ type: "string" }, value.keys),
        additionalProperties: add(base.additionalProperties as Json, value.values),
      };
    if (kind === "enum" && field.enum !== undefined && base.enum !== undefined) {
      const allowed = choicesOf(value);
      const names = [...enumNames(field.enum, form.isCompact)]
        .filter(([number]) => (allowed?.includes(number) ?? true) && !value.notIn.includes(number))
        .map(([, name]) => name);
      return { enum: names.length > 0 ? names : undefined };
    }
    // A 64-bit number is usually a string in JSON, and a string cannot be given a range.
    const isNumber = base.type === "integer" || base.type === "number";
    if (!isNumber || !/^(float|double|\w+\d\d)$/.test(kind ?? "")) return {};
    return numberKeywords(value as Int32Rules, kind === "float");
  }

  return add(schema, rulesOf(field, form));
}

/**
 * Whether a request must have this field, because it is marked required or its zero value breaks a
 * rule.
 */
export function mustBeGiven(field: DescField, form: JsonForm): boolean {
  if (isOutputOnly(field)) return false;
  const rules = rulesOf(field, form);
  if (isRequired(field) || (rules?.required && rules.ignore !== IGNORE_ALWAYS)) return true;
  if (!rules || rules.ignore || canBeUnset(field) || declaresChoice(field, form)) return false;
  const { case: kind, value } = rules.type;
  if (kind === "repeated") return value.minItems > 0;
  if (kind === "map") return value.minPairs > 0;
  if (kind === "string") return value.minLen > 0 || value.len > 0 || formatOf(value) !== undefined;
  if (kind === "enum") return value.notIn.includes(0) || choicesOf(value)?.includes(0) === false;
  const { greaterThan: low, lessThan: high } = (value ?? {}) as Partial<Int32Rules>;
  if (low?.case === undefined || Number(high?.value) < low.value) return false;
  return low.case === "gt" ? low.value >= 0 : low.value > 0;
}

/** The rules of a field in a message's `oneof` rule apply only when it is set. */
function declaresChoice({ parent, name }: DescField, { types }: JsonForm): boolean {
  const option = types.getExtension("buf.validate.message") as typeof messageOption | undefined;
  if (option === undefined || !declaresRules(parent)) return false;
  return getOption(parent, option).oneof?.some(({ fields }) => fields.includes(name)) === true;
}

/**
 * Reads a field's rules with the service's own copy of validate.proto, so that no library is
 * loaded.
 */
function rulesOf(field: DescField, { types }: JsonForm): FieldRules | undefined {
  const option = types.getExtension("buf.validate.field") as typeof fieldOption | undefined;
  if (option === undefined || !declaresRules(field)) return undefined;
  if (field.proto.options?.$unknown?.some(({ data }) => data.length > MAX_RULE_LENGTH))
    return undefined;
  try {
    return getOption(field, option);
  } catch {
    return undefined;
  }
}

function stringKeywords(rules: StringRules): Json {
  return {
    minLength: numberIn(rules, "len") ?? numberIn(rules, "minLen"),
    maxLength: numberIn(rules, "len") ?? numberIn(rules, "maxLen"),
    pattern: isJavaScriptPattern(rules.pattern) ? rules.pattern : undefined,
    format: formatOf(rules),
    enum: choicesOf(rules),
    not: rules.notIn.length > 0 ? { enum: rules.notIn } : undefined,
  };
}

function numberKeywords(rules: Int32Rules, isFloat: boolean): Json {
  // Seven digits turn a float's 0.10000000149 back into the 0.1 that was written.
  const show = (value: number): number => Number(isFloat ? value.toPrecision(7) : value);
  const { greaterThan: low, lessThan: high } = rules;
  // Bounds in the wrong order mean "outside this range".
  const bounds = Number(low.value) > Number(high.value) ? [] : [low, high];
  const names = { gt: "exclusiveMinimum", gte: "minimum", lt: "exclusiveMaximum", lte: "maximum" };
  const keywords: Json = {
    enum: choicesOf(rules)?.map(show),
    not: rules.notIn.length > 0 ? { enum: rules.notIn.map(show) } : undefined,
  };
  for (const bound of bounds)
    if (bound.case && Number.isFinite(show(bound.value)))
      keywords[names[bound.case]] = show(bound.value);
  return keywords;
}

function formatOf({ wellKnown }: StringRules): string | undefined {
  return wellKnown.value === true ? FORMATS[wellKnown.case] : undefined;
}

function choicesOf<Value>(rules: { const: Value; in: Value[] }): Value[] | undefined {
  if (Object.hasOwn(rules, "const")) return [rules.const];
  return rules.in.length > 0 ? rules.in : undefined;
}

/** A proto2 field that is not set inherits its default, so only an own property counts. */
function numberIn<Rules extends object>(rules: Rules, key: keyof Rules): number | undefined {
  return Object.hasOwn(rules, key) ? Number(rules[key]) : undefined;
}

/** Rules use RE2's syntax, which has forms that JSON Schema lacks, such as `(?i)`. */
function isJavaScriptPattern(pattern: string): boolean {
  try {
    return pattern !== "" && new RegExp(pattern, "u").unicode;
  } catch {
    return false;
  }
}
