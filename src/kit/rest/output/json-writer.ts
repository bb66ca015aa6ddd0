import {
  create,
  type DescEnum,
  type DescField,
  type DescMessage,
  ScalarType,
  toJson,
} from "@bufbuild/protobuf";
import {
  type Any,
  FeatureSet_FieldPresence,
  type FieldMask,
  isWrapperDesc,
} from "@bufbuild/protobuf/wkt";
import { is64Bit } from "../../core/json-numbers.js";
import { enumNames } from "../input/scalars.js";
import { maskText } from "../input/text-forms.js";
import { type Fields, fieldValue, isOrdinary, nestedMessageOf } from "../routes/fields.js";
import { type JsonForm, jsonKeyOf } from "../routes/route.js";

/** Writes a value as JSON. Undefined is written as the type's zero value. */
export type Writer = (value: unknown) => string;

// biome-ignore lint/suspicious/noControlCharactersInRegex: these are the ones that JSON escapes
const NEEDS_ESCAPES = /["\\\u0000-\u001f\ud800-\udfff]/;

const writers = new WeakMap<JsonForm, Map<DescMessage, Writer>>();

/**
 * Returns a function that writes a message as protobuf's JSON, including zero values. Unlike
 * `toJson`, it accepts a handler's plain object, produces text directly and supports the compact
 * form.
 */
export function messageWriter(message: DescMessage, form: JsonForm): Writer {
  const known = writers.get(form) ?? new Map<DescMessage, Writer>();
  writers.set(form, known);
  const writer =
    known.get(message) ?? (isOrdinary(message) ? ordinaryWriter : wellKnownWriter)(message, form);
  known.set(message, writer);
  return writer;
}

/**
 * Returns a function that writes one field as the whole reply. An unset Timestamp is null, not
 * 1970.
 */
export function replyFieldWriter(field: DescField, form: JsonForm): Writer {
  const write = fieldWriter(field, form);
  if (!canBeUnset(field) || nestedMessageOf(field) !== undefined)
    return (message) => write(fieldValue(message as Fields, field) ?? undefined);
  return (message) => {
    const value = valueIfSet((message ?? {}) as Fields, field) ?? undefined;
    return value === undefined ? "null" : write(value);
  };
}

function fieldWriter(field: DescField, form: JsonForm): Writer {
  const write = itemWriter(field, form);
  if (field.fieldKind === "list")
    return (items = []) => `[${(items as unknown[]).map(write).join(",")}]`;
  if (field.fieldKind !== "map") return write;
  const entry = ([key, value]: [string, unknown]): string => `${writeString(key)}:${write(value)}`;
  return (entries = {}) =>
    `{${Object.entries(entries as Fields)
      .map(entry)
      .join(",")}}`;
}

/** Whether a field can be unset, as opposed to zero. It is then left out, or null in the compact form. */
export function canBeUnset(field: DescField): boolean {
  return field.presence !== FeatureSet_FieldPresence.IMPLICIT;
}

interface Part {
  readonly field: DescField;
  readonly localName: string;
  /** The text before the value. `first` opens the object, and `later` starts with a comma. */
  readonly first: string;
  readonly later: string;
  readonly isOptional: boolean;
  readonly write: Writer;
}

function ordinaryWriter(message: DescMessage, form: JsonForm): Writer {
  // The parts are built at the first use, because a message type may contain itself.
  let parts: Part[] | undefined;
  return (value) => {
    parts ??= message.fields.map((field) => ({
      field,
      localName: field.localName,
      first: `{${writeString(jsonKeyOf(field, form))}:`,
      later: `,${writeString(jsonKeyOf(field, form))}:`,
      isOptional: canBeUnset(field),
      write: fieldWriter(field, form),
    }));
    const fields = (value ?? {}) as Fields;
    let json = "";
    for (const { field, localName, first, later, isOptional, write } of parts) {
      const given = (isOptional ? valueIfSet(fields, field) : fields[localName]) ?? undefined;
      const isUnset = isOptional && given === undefined;
      if (isUnset && !form.isCompact) continue;
      json += (json === "" ? first : later) + (isUnset ? "null" : write(given));
    }
    return json === "" ? "{}" : `${json}}`;
  };
}

/**
 * An unset proto2 field inherits its default from the prototype, so only an own property counts.
 */
function valueIfSet(message: Fields, field: DescField): unknown {
  const isOwn = field.oneof !== undefined || Object.hasOwn(message, field.localName);
  return isOwn ? fieldValue(message, field) : undefined;
}

function wellKnownWriter(message: DescMessage, form: JsonForm): Writer {
  if (isWrapperDesc(message)) {
    const write = itemWriter(message.fields[0], form);
    return (wrapper) => write((wrapper as Fields | undefined)?.value);
  }
  if (message.name === "FieldMask")
    return (mask) => writeString(maskText((mask as FieldMask | undefined)?.paths?.join(",") ?? ""));
  const options = {
    registry: form.types,
    useProtoFieldName: !form.isCamel,
    alwaysEmitImplicit: true,
  };
  return (value) => {
    const whole = create(message, value as Fields);
    const { typeUrl, value: bytes } = whole as Any;
    // If the service does not import the packed type, its bytes are shown as base64.
    if (typeUrl && !form.types.getMessage(typeUrl.slice(typeUrl.lastIndexOf("/") + 1)))
      return `{"@type":${writeString(typeUrl)},"value":${writeBytes(bytes)}}`;
    return JSON.stringify(toJson(message, whole, options));
  };
}

function itemWriter(field: DescField, form: JsonForm): Writer {
  const { message } = field;
  if (field.enum !== undefined) return enumWriter(field.enum, form.isCompact);
  if (message === undefined) return scalarWriter(field.scalar as ScalarType, form.isCompact);
  // protobuf-es holds a Struct as plain JSON, and a lone wrapper as its value.
  if (message.typeName === "google.protobuf.Struct") return (json = {}) => JSON.stringify(json);
  if (isWrapperDesc(message) && field.fieldKind === "message" && field.oneof === undefined)
    return itemWriter(message.fields[0], form);
  return messageWriter(message, form);
}

function enumWriter(type: DescEnum, isCompact: boolean): Writer {
  if (type.typeName === "google.protobuf.NullValue") return () => "null";
  const names = enumNames(type, isCompact);
  return (value = type.values[0]?.number) => {
    const name = names.get(value as number) ?? (isCompact ? names.get(0) : undefined);
    return name === undefined ? `${Number(value)}` : `"${name}"`;
  };
}

function scalarWriter(type: ScalarType, isCompact: boolean): Writer {
  if (type === ScalarType.STRING) return writeString as Writer;
  if (type === ScalarType.BOOL) return (value) => (value ? "true" : "false");
  if (type === ScalarType.BYTES) return writeBytes as Writer;
  if (type === ScalarType.FLOAT) return (value = 0) => writeNumber(shortestFloat(Number(value)));
  if (!is64Bit(type)) return (value = 0) => writeNumber(Number(value));
  return isCompact ? writeLong : (value) => `"${writeLong(value)}"`;
}

function writeString(text: string = ""): string {
  return NEEDS_ESCAPES.test(text) ? JSON.stringify(text) : `"${text}"`;
}

function writeLong(value: unknown = 0): string {
  // A number turns into text faster than a bigint does.
  const number = Number(value);
  return Number.isSafeInteger(number) ? `${number}` : `${BigInt(value as bigint)}`;
}

function writeBytes(bytes: Uint8Array = new Uint8Array()): string {
  return `"${Buffer.from(bytes).toString("base64")}"`;
}

function writeNumber(value: number): string {
  return Number.isFinite(value) ? `${value}` : `"${value}"`;
}

/**
 * Returns the shortest number that is the same 32-bit float, such as 0.1 for 0.10000000149011612.
 */
function shortestFloat(value: number): number {
  const single = Math.fround(value);
  for (let digits = 1; digits < 9; digits++) {
    const short = Number(single.toPrecision(digits));
    if (Math.fround(short) === single) return short;
  }
  return single;
}
