import { type DescField, type DescMessage, getOption, ScalarType } from "@bufbuild/protobuf";
import { isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { FieldBehavior, field_behavior } from "../../../gen/google/api/field_behavior_pb.js";

/** A message as an object keyed by its fields' TypeScript names, or a JSON object. */
export type Fields = Record<string, unknown>;

/** The fields on the way from a message to a nested field, such as `book`, `author`, `name`. */
export type FieldPath = readonly DescField[];

const TEXT_TYPES = /^google\.protobuf\.(Timestamp|Duration|FieldMask)$/;
const FREE_FORM_TYPES = /^google\.protobuf\.(Struct|Value|ListValue|Any)$/;

/** Normalizes a name, so that `full_name`, `fullName`, `FULL-NAME` and ` Full Name` are equal. */
export function normalizeName(spelling: string): string {
  return spelling.toLowerCase().replace(/[\s_-]/g, "");
}

const spellings = new WeakMap<DescMessage, Map<string, DescField>>();

/** Finds the field that a client's key refers to, in any spelling. An exact name has priority. */
export function fieldSpelled(message: DescMessage, spelling: string): DescField | undefined {
  let known = spellings.get(message);
  if (known === undefined) {
    const { fields } = message;
    known = new Map([
      ...fields.map((field) => [normalizeName(field.jsonName), field] as const),
      ...fields.map((field) => [normalizeName(field.name), field] as const),
      ...fields.map((field) => [field.jsonName, field] as const),
      ...fields.map((field) => [field.name, field] as const),
    ]);
    spellings.set(message, known);
  }
  return known.get(spelling) ?? known.get(normalizeName(spelling));
}

export function fieldNamed(message: DescMessage | undefined, name: string): DescField | undefined {
  return message?.fields.find((field) => field.name === name);
}

/**
 * Returns the field with this name if it is a singular string, as `etag` and similar fields must
 * be.
 */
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

/** Returns a field's value in a message or a plain object. The field may be part of a oneof. */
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

/** Returns the field's message type if a dotted name can continue into it, as in `filter.name`. */
export function nestedMessageOf(field: DescField | undefined): DescMessage | undefined {
  return field?.fieldKind === "message" && isOrdinary(field.message) ? field.message : undefined;
}

const behaviorsByField = new WeakMap<DescField, readonly FieldBehavior[]>();

function hasBehavior(field: DescField, behavior: FieldBehavior): boolean {
  if (!behaviorsByField.has(field)) behaviorsByField.set(field, getOption(field, field_behavior));
  return behaviorsByField.get(field)?.includes(behavior) === true;
}

export function isOutputOnly(field: DescField): boolean {
  return hasBehavior(field, FieldBehavior.OUTPUT_ONLY);
}

export function isRequired(field: DescField): boolean {
  return hasBehavior(field, FieldBehavior.REQUIRED);
}
