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
import { type FieldPath, type Fields, isOutputOnly } from "../rest/routes/fields.js";
import { routesOf } from "../rest/routes/from-proto.js";
import type { Route } from "../rest/routes/route.js";
import { checkCompiles } from "./compile-check.js";
import { asUpdateRequest, type Selection, selectionOf, type UpdateRequest } from "./masks.js";
import { mergedValidators } from "./merged.js";
import { fieldRulesOf, hasNestedRules, messageRulesOf, type Rule } from "./rules.js";

const MAX_PROBLEMS = 20;

/** The compiled rules of one message type. */
interface Plan {
  readonly fields: { field: DescField; rules: Rule[]; nested: Plan | undefined }[];
  /** The rules that involve several fields. */
  readonly rules: readonly Rule[];
  readonly update: UpdateRequest | undefined;
}

/** The state of one validation. */
interface Run {
  /** Set if the message is the complete result of an update, and not a request. */
  readonly isMerged?: boolean;
  readonly problems: FieldProblem[];
  /** The first rule that could not be evaluated. */
  failure?: Error;
}

/**
 * Returns a function that compiles one method's rules. The result returns a request if it is valid,
 * and throws `invalid_argument` if it is not.
 */
export function createRequestValidators(
  service: DescService,
): (method: DescMethod) => (request: object) => object {
  const validator = createValidator({ registry: typesOf(service) });
  const routes = routesOf(service);
  const plans = new Map<DescMessage, Plan>();

  function planOf(type: DescMessage): Plan {
    const known = plans.get(type);
    if (known !== undefined) return known;
    const update = asUpdateRequest(type, routes);
    const plan: Plan = { fields: [], rules: messageRulesOf(type), update };
    plans.set(type, plan);
    for (const field of type.fields) {
      const rules = fieldRulesOf(field);
      const nested = hasNestedRules(field) ? planOf(field.message as DescMessage) : undefined;
      if (rules.length > 0 || nested !== undefined) plan.fields.push({ field, rules, nested });
      if (update && nested && field.fieldKind === "message")
        mergedValidators.set(field.message, (merged, changed) => {
          const run: Run = { isMerged: true, problems: [] };
          visit(run, nested, merged, `${field.name}.`, selectionOf(changed.map((one) => [one])));
          throwIfInvalid(run);
        });
    }
    for (const rule of [...plan.rules, ...plan.fields.flatMap(({ rules }) => rules)])
      checkCompiles(validator, rule);
    return plan;
  }

  /**
   * Validates the selected parts of a message. `at` is its path, ending in a dot. `inPath` selects
   * the fields that a route's path fills, which are validated even if they are OUTPUT_ONLY.
   */
  function visit(
    run: Run,
    plan: Plan,
    message: ReflectMessage,
    at: string,
    given: Selection,
    inPath?: Selection,
  ): void {
    const selection = given === "all" && plan.update ? plan.update.select(message) : given;
    const resource = plan.update?.resource;
    const partOf = (field: DescField): Selection | undefined =>
      (isOutputOnly(field) ? undefined : within(selection, field)) ?? within(inPath, field);

    for (const { field, rules, nested } of plan.fields) {
      if (run.problems.length >= MAX_PROBLEMS) return;
      const part = partOf(field);
      if (part === undefined) continue;
      // Rules on a whole field cannot judge a part of it, so only `required` can fail then. The
      // exception is an update's resource, whose rules were written for partial values.
      const applies = part === "all" || field === resource || !message.isSet(field);
      const isMissing = applies && rules.some((one) => apply(run, one, message, at) === "required");
      if (isMissing || nested === undefined) continue;
      const name = at + field.name;
      const items =
        part === "all" ? messagesIn(message, field, name) : [[name, message.get(field)]];
      for (const [path, item] of items)
        visit(run, nested, item as ReflectMessage, `${path}.`, part, within(inPath, field));
    }

    const isSelected = (field: DescField): boolean => partOf(field) === "all";
    for (const rule of plan.rules) {
      const { reads } = rule;
      // A partial update says nothing about the other fields, so a rule needs all that it reads.
      const applies =
        selection === "all" ||
        resource !== undefined ||
        (run.isMerged ? reads.some(isSelected) : reads.every(isSelected)) ||
        reads.some(({ name }) => name === "update_mask");
      if (applies) apply(run, rule, message, at);
    }
  }

  /** Runs a rule, records its violations, and returns the id of the first one. */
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
      // Our messages are written to follow the field's name, so the leading "value" is dropped.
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
      const run: Run = { problems: [] };
      visit(run, plan, message, "", "all", pathFieldsOf(message));
      throwIfInvalid(run);
      return request;
    };
  };
}

function throwIfInvalid({ problems, failure }: Run): void {
  // A rule often throws on input that another rule rejects. The client should then get the 400.
  if (problems.length > 0) throw invalidInput(...problems.slice(0, MAX_PROBLEMS));
  if (failure !== undefined) throw failure;
}

function within(selection: Selection | undefined, field: DescField): Selection | undefined {
  return selection === "all" ? selection : selection?.get(field);
}

/**
 * Returns a function that selects the fields in the paths of a method's routes. A field that only
 * some of the routes have is selected when it is set.
 */
function pathFieldsReader(routes: readonly Route[]): (request: ReflectMessage) => Selection {
  const all = routes.flatMap(({ pathFields }) => pathFields);
  const always = all
    .filter(
      (one) => all.filter(({ fieldPath }) => fieldPath === one.fieldPath).length === routes.length,
    )
    .map(({ fields }) => fields);
  const others = all.map(({ fields }) => fields).filter((fields) => !always.includes(fields));
  const isSet = (message: ReflectMessage, [field, ...rest]: FieldPath): boolean =>
    field === undefined ||
    (message.isSet(field) && isSet(message.get(field) as ReflectMessage, rest));
  const fixed = selectionOf(always);
  if (others.length === 0) return () => fixed;
  return (request) => selectionOf([...always, ...others.filter((path) => isSet(request, path))]);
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

/** Writes a path as REST's own errors do. A rule on the whole request is reported as `request`. */
function pathText(at: string, path: Path): string {
  if (path.length === 0) return at.slice(0, -1) || "request";
  return path.reduce((text, step) => {
    if (step.kind === "list_sub") return `${text}[${step.index}]`;
    return step.kind === "map_sub" ? entryAt(text, `${step.key}`) : text + step.name;
  }, at);
}
