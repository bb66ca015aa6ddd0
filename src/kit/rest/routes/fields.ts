import { type DescField, type DescMessage, getOption, ScalarType } from "@bufbuild/protobuf";
import { isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { FieldBehavior, field_behavior } from "../../../gen/google/api/field_behavior_pb.js";

/** A message's fields under their TypeScript names, or a JSON object. */
export type Fields = Record<string, unknown>;

/** The fields that lead from a message to a nested one's field. */
export type FieldPath = readonly DescField[];

const TEXT_TYPES = /^google\.protobuf\.(Timestamp|Duration|FieldMask)$/;
const FREE_FORM_TYPES = /^google\.protobuf\.(Struct|Value|ListValue|Any)$/;

/** What `full_name`, `fullName`, `FULL-NAME` and ` Full Name` have in common. */
export function keyOf(spelling: string): string {
  return spelling.toLowerCase().replace(/[\s_-]/g, "");
}

const spellings = new WeakMap<DescMessage, Map<string, DescField>>();

/** The field that a client means by a key. Its exact name wins, where two differ only in spelling. */
export function fieldSpelled(message: DescMessage, spelling: string): DescField | undefined {
  let known = spellings.get(message);
  if (known === undefined) {
    const { fields } = message;
    known = new Map([
      ...fields.map((field) => [keyOf(field.jsonName), field] as const),
      ...fields.map((field) => [keyOf(field.name), field] as const),
      ...fields.map((field) => [field.jsonName, field] as const),
      ...fields.map((field) => [field.name, field] as const),
    ]);
    spellings.set(message, known);
  }
  return known.get(spelling) ?? known.get(keyOf(spelling));
}

export function fieldNamed(message: DescMessage | undefined, name: string): DescField | undefined {
  return message?.fields.find((field) => field.name === name);
}

/** The single string field of this name, as the conventions for `etag` and the like ask for. */
export function textField(message: DescMessage | undefined, name: string): DescField | undefined {
  const field = fieldNamed(message, name);
  return field?.fieldKind === "scalar" && field.scalar === ScalarType.STRING ? field : undefined;
}

export function isMask(field: DescField | undefined): boolean {
  return field?.fieldKind === "message" && field.message.typeName === "google.protobuf.FieldMask";
}

/** A back end supplies its own copy of this type, so the fields are checked as well as the name. */
export function isHttpBody(message: DescMessage | undefined): boolean {
  if (message?.typeName !== "google.api.HttpBody") return false;
  const data = fieldNamed(message, "data");
  const hasBytes = data?.fieldKind === "scalar" && data.scalar === ScalarType.BYTES;
  return hasBytes && textField(message, "content_type") !== undefined;
}

export function nameOf(path: FieldPath): string {
  return path.length === 1
    ? (path[0] as DescField).name
    : path.map((field) => field.name).join(".");
}

/** A field's value in a message, or in the plain object that stands for one. */
export function fieldValue(message: Fields | undefined, field: DescField): unknown {
  if (field.oneof === undefined) return message?.[field.localName];
  const chosen = message?.[field.oneof.localName] as Fields | undefined;
  return chosen?.case === field.localName ? chosen.value : undefined;
}

/** Whether JSON shows this message as one string, number or boolean. */
export function isTextLike(message: DescMessage): boolean {
  return TEXT_TYPES.test(message.typeName) || isWrapperDesc(message);
}

/** Whether JSON shows this message as an object with its fields for keys. */
export function isOrdinary(message: DescMessage): boolean {
  return !isTextLike(message) && !FREE_FORM_TYPES.test(message.typeName);
}

/** The message that a dotted name may go on into from this field. */
export function nestedMessageOf(field: DescField | undefined): DescMessage | undefined {
  return field?.fieldKind === "message" && isOrdinary(field.message) ? field.message : undefined;
}

const behaviours = new WeakMap<DescField, readonly FieldBehavior[]>();

function behaves(field: DescField, behaviour: FieldBehavior): boolean {
  if (!behaviours.has(field)) behaviours.set(field, getOption(field, field_behavior));
  return behaviours.get(field)?.includes(behaviour) === true;
}

export function isOutputOnly(field: DescField): boolean {
  return behaves(field, FieldBehavior.OUTPUT_ONLY);
}

export function isRequired(field: DescField): boolean {
  return behaves(field, FieldBehavior.REQUIRED);
}
