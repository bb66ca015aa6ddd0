// protovalidate checks a whole message at once. It cannot skip fields, and an error in one rule hides
// every other result. So each rule gets its own copy of the message's descriptor, with only that rule.
import {
  create,
  type DescField,
  type DescMessage,
  getOption,
  isFieldSet,
  type MessageInitShape,
  setExtension,
} from "@bufbuild/protobuf";
import { FieldOptionsSchema, MessageOptionsSchema } from "@bufbuild/protobuf/wkt";
import {
  type FieldRules,
  FieldRulesSchema,
  field as fieldOption,
  Ignore,
  MessageRulesSchema,
  message as messageOption,
} from "@bufbuild/protovalidate/gen/buf/validate/validate_pb.js";
import { isOutputOnly } from "../rest/routes/fields.js";
import { declaresRules, holdsRules } from "./declared.js";

export interface Rule {
  /** The name of the field, oneof or message that declares this rule. */
  readonly owner: string;
  /** The descriptor to validate the message with. */
  readonly schema: DescMessage;
  /** The fields that it looks at. */
  readonly reads: readonly DescField[];
}

/** Returns one Rule for all of a field's standard rules, and then one for each CEL expression. */
export function fieldRulesOf(field: DescField): Rule[] {
  if (!declaresRules(field)) return [];
  const rules = getOption(field, fieldOption);
  const choices = getOption(field.parent, messageOption).oneof;
  // protovalidate skips an unset field that is in a message's `oneof` rule. Each field is checked
  // on a copy of its descriptor without that rule, so the same effect is set with `ignore`.
  const isChoice = choices.some(({ fields }) => fields.includes(field.name));
  if (isChoice && !isFieldSet(rules, FieldRulesSchema.field.ignore))
    rules.ignore = Ignore.IF_ZERO_VALUE;

  return splitRules(rules).map((one) => {
    const options = create(FieldOptionsSchema);
    setExtension(options, fieldOption, one);
    const copy = { ...fieldWithoutRules(field), proto: { ...field.proto, options } };
    const schema = { ...withoutRules(field.parent), fields: [copy] };
    return { owner: `${field.parent.typeName}.${field.name}`, schema, reads: [field] };
  });
}

function splitRules({ cel, celExpression, ...standard }: FieldRules): FieldRules[] {
  const { ignore, type } = standard;
  const only = (init: object): FieldRules => create(FieldRulesSchema, { ignore, ...init });
  const expressions = [
    ...cel.map((rule) => only({ cel: [rule] })),
    ...celExpression.map((text) => only({ celExpression: [text] })),
  ];
  // A list's items and a map's keys and values have rules of their own.
  const parts = type.value as Partial<Record<"items" | "keys" | "values", FieldRules>> | undefined;
  for (const name of ["items", "keys", "values"] as const) {
    if (parts?.[name] === undefined) continue;
    const [first, ...others] = splitRules(parts[name]);
    parts[name] = first;
    for (const other of others)
      expressions.push(only({ type: { case: type.case, value: { [name]: other } } }));
  }
  return [only({ required: standard.required, type }), ...expressions];
}

/** Returns the rules that involve several fields: the message's own, and those of its oneofs. */
export function messageRulesOf(message: DescMessage): Rule[] {
  const { cel, celExpression, oneof } = getOption(message, messageOption);
  const bare = withoutRules(message);
  function rule(init: MessageInitShape<typeof MessageRulesSchema>, names?: string[]): Rule {
    const options = create(MessageOptionsSchema);
    setExtension(options, messageOption, create(MessageRulesSchema, init));
    const schema = { ...bare, proto: { ...message.proto, options } };
    const reads = message.fields.filter((one) => names?.includes(one.name) ?? !isOutputOnly(one));
    return { owner: message.typeName, schema, reads };
  }
  return [
    ...celExpression.map((text) => rule({ celExpression: [text] }, namesIn(text))),
    ...cel.map((one) => rule({ cel: [one] }, namesIn(one.expression))),
    ...oneof.map((one) => rule({ oneof: [one] }, one.fields)),
    ...message.oneofs
      .filter((one) => declaresRules(one) && !one.fields.every(isOutputOnly))
      .map((one) => ({
        owner: `${message.typeName}.${one.name}`,
        schema: { ...bare, oneofs: [one] },
        reads: one.fields,
      })),
  ];
}

/** The fields that a CEL expression selects from `this`, or undefined if it uses `this` as a whole. */
function namesIn(expression: string): string[] | undefined {
  const names = [...expression.matchAll(/\bthis\b(?:\s*\.\s*(\w+))?/g)].map((match) => match[1]);
  return names.every((name) => name !== undefined) ? names : undefined;
}

/** Whether the messages in this field have rules that apply. */
export function hasNestedRules(field: DescField): boolean {
  if (field.message === undefined || !holdsRules(field.message)) return false;
  const { ignore, type } = getOption(field, fieldOption);
  const items = type.case === "repeated" ? type.value.items : undefined;
  const values = type.case === "map" ? type.value.values : undefined;
  return ![ignore, items?.ignore, values?.ignore].includes(Ignore.ALWAYS);
}

const copies = new WeakMap<DescMessage, DescMessage>();

function withoutRules(message: DescMessage): DescMessage {
  const known = copies.get(message);
  if (known !== undefined) return known;
  const fields: DescField[] = [];
  const copy = { ...message, fields, oneofs: [], proto: { ...message.proto, options: undefined } };
  // The copy is cached before its fields are made, because a message type may be recursive.
  copies.set(message, copy);
  fields.push(...message.fields.map(fieldWithoutRules));
  return copy;
}

function fieldWithoutRules(field: DescField): DescField {
  const { message, proto } = field;
  const copy = message && holdsRules(message) ? withoutRules(message) : message;
  return { ...field, message: copy, proto: { ...proto, options: undefined } } as DescField;
}
