import {
  create,
  type DescField,
  type DescMessage,
  type DescMethod,
  type DescService,
} from "@bufbuild/protobuf";
import { type Path, type ReflectMessage, reflect } from "@bufbuild/protobuf/reflect";
import { createValidator } from "@bufbuild/protovalidate";
import { typesOf } from "../core/descriptors.js";
import { type FieldProblem, invalidInput } from "../core/errors.js";
import { entryAt } from "../rest/input/json-reader.js";
import { type Fields, isOutputOnly } from "../rest/routes/fields.js";
import { routesOf } from "../rest/routes/from-proto.js";
import type { Route } from "../rest/routes/route.js";
import { checkCompiles } from "./compile-check.js";
import { maskReaderOf } from "./masks.js";
import { fieldRulesOf, hasNestedRules, messageRulesOf, type Rule } from "./rules.js";

const MAX_PROBLEMS = 20;

/** What to check in one type of message. */
interface Plan {
  readonly fields: { field: DescField; rules: Rule[]; nested: Plan | undefined }[];
  readonly rules: readonly Rule[];
  readonly readMask: ReturnType<typeof maskReaderOf>;
}

/** The validation of one request. */
interface Run {
  /** The fields that a route's path fills, with dots. They are checked whatever else applies. */
  readonly inPath: readonly string[];
  readonly problems: FieldProblem[];
  failure?: Error;
}

/** Compiles a method's rules into a function that returns a valid request and throws for any other. */
export function createRequestValidators(
  service: DescService,
): (method: DescMethod) => (request: object) => object {
  const validator = createValidator({ registry: typesOf(service) });
  const routes = routesOf(service);
  const plans = new Map<DescMessage, Plan>();

  function planOf(type: DescMessage): Plan {
    const known = plans.get(type);
    if (known !== undefined) return known;
    const plan: Plan = {
      fields: [],
      rules: messageRulesOf(type),
      readMask: maskReaderOf(type, routes),
    };
    plans.set(type, plan);
    for (const field of type.fields) {
      const rules = fieldRulesOf(field);
      const nested = hasNestedRules(field) ? planOf(field.message as DescMessage) : undefined;
      if (rules.length > 0 || nested !== undefined) plan.fields.push({ field, rules, nested });
    }
    for (const rule of [...plan.rules, ...plan.fields.flatMap(({ rules }) => rules)])
      checkCompiles(validator, rule);
    return plan;
  }

  /** `at` is the message's path with its dot. `mask` has whole paths, and undefined means all. */
  function visit(run: Run, plan: Plan, message: ReflectMessage, at: string, mask?: string[]): void {
    mask ??= plan
      .readMask?.(message)
      ?.map((path) => at + path)
      .concat(run.inPath);
    for (const { field, rules, nested } of plan.fields) {
      if (run.problems.length >= MAX_PROBLEMS) return;
      const name = at + field.name;
      const wanted = isOutputOnly(field) ? run.inPath : mask;
      if (wanted === undefined || wanted.includes(name)) {
        for (const rule of rules) if (apply(run, rule, message, at) === "required") break;
        if (nested === undefined) continue;
        for (const [path, item] of messagesIn(message, field, name))
          visit(run, nested, item, `${path}.`);
      } else if (field.fieldKind === "message" && wanted.some((one) => isWithin(one, name))) {
        // Only a part of this message is given, so of the field's own rules only `required` applies.
        const isSet = message.isSet(field);
        if (!isSet && rules[0] && apply(run, rules[0], message, at) === "required") continue;
        if (nested !== undefined) visit(run, nested, message.get(field), `${name}.`, [...wanted]);
      }
    }
    for (const rule of plan.rules) {
      const { reads } = rule;
      const applies =
        mask === undefined ||
        reads.every(({ name }) => mask.includes(at + name)) ||
        reads.some(({ name }) => name === "update_mask");
      if (applies) apply(run, rule, message, at);
    }
  }

  /** Notes what a rule finds, and returns the id of its first violation. */
  function apply(
    run: Run,
    rule: Rule,
    { message }: ReflectMessage,
    at: string,
  ): string | undefined {
    const result = validator.validate(rule.schema, message);
    if (result.kind === "valid") return undefined;
    const { kind, error, violations = [] } = result;
    if (kind === "error")
      run.failure ??= new Error(`a rule of ${rule.owner} failed: ${error.message}`);
    for (const { field, message, forKey } of violations.slice(0, MAX_PROBLEMS)) {
      // Our messages follow the field's name in a sentence.
      const text = message.replace(/^value (?=is |must )/, "");
      run.problems.push({ field: pathText(at, field), message: forKey ? `key ${text}` : text });
    }
    return violations[0]?.ruleId;
  }

  return (method) => {
    const { input } = method;
    const plan = planOf(input);
    const pathFieldsOf = pathFieldsReader(routes.filter(({ rpc }) => rpc === method));
    return (request) => {
      const message = reflect(input, create(input, request as Fields));
      const run: Run = { inPath: pathFieldsOf(message), problems: [] };
      visit(run, plan, message, "");
      // A rule often fails on input that another rule rejects, and then the client should hear that.
      if (run.problems.length > 0) throw invalidInput(...run.problems.slice(0, MAX_PROBLEMS));
      if (run.failure !== undefined) throw run.failure;
      return request;
    };
  };
}

/** A field that only some of a method's routes have in their path counts when it is set. */
function pathFieldsReader(routes: readonly Route[]): (request: ReflectMessage) => string[] {
  const all = routes.flatMap(({ pathFields }) => pathFields);
  const isInEvery = (name: string): boolean =>
    all.filter(({ fieldPath }) => fieldPath === name).length === routes.length;
  const always = all.map(({ fieldPath }) => fieldPath).filter(isInEvery);
  const others = all.filter(({ fieldPath }) => !always.includes(fieldPath));
  const isSet = (message: ReflectMessage, [field, ...rest]: readonly DescField[]): boolean =>
    field === undefined ||
    (message.isSet(field) && isSet(message.get(field) as ReflectMessage, rest));
  if (others.length === 0) return () => always;
  return (request) =>
    always.concat(others.flatMap((one) => (isSet(request, one.fields) ? one.fieldPath : [])));
}

function messagesIn(
  message: ReflectMessage,
  field: DescField,
  at: string,
): (readonly [path: string, item: ReflectMessage])[] {
  if (!message.isSet(field)) return [];
  if (field.fieldKind === "list")
    return [...message.get(field)].map((item, i) => [`${at}[${i}]`, item as ReflectMessage]);
  if (field.fieldKind === "map")
    return [...message.get(field)].map(([key, item]) => [
      entryAt(at, `${key}`),
      item as ReflectMessage,
    ]);
  return [[at, message.get(field) as ReflectMessage]];
}

function isWithin(path: string, parent: string): boolean {
  return path.startsWith(`${parent}.`);
}

/** Spells a path as REST's own errors do. A rule on a whole request has none. */
function pathText(at: string, path: Path): string {
  if (path.length === 0) return at.slice(0, -1) || "request";
  return path.reduce((text, step) => {
    if (step.kind === "list_sub") return `${text}[${step.index}]`;
    return step.kind === "map_sub" ? entryAt(text, `${step.key}`) : text + step.name;
  }, at);
}
