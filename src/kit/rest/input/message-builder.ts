import {
  create,
  type DescField,
  type DescMessage,
  fromJson,
  type JsonObject,
  type JsonValue,
  type Registry,
  ScalarType,
} from "@bufbuild/protobuf";
import { FeatureSet_FieldPresence, FieldMaskSchema, isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { invalidInput } from "../../core/errors.js";
import { type Fields, isOrdinary } from "../routes/fields.js";
import { emptyObject, entryAt, isSet } from "./json-reader.js";
import { maskPathsOf } from "./text-forms.js";

const SAME_IN_JSON = new Set<unknown>([ScalarType.STRING, ScalarType.BOOL, ScalarType.INT32]);

/** Builds a message. `prefix` is the path of a nested message with a trailing dot, for errors. */
type Builder = (json: JsonObject, prefix?: string) => Fields;

const builders = new WeakMap<Registry, Map<DescMessage, Builder>>();

/**
 * Returns a function that turns a JsonReader's result into a message. It calls `fromJson` only for
 * the fields that need converting. That is faster, and `fromJson` rejects a mask path such as
 * `line_2`.
 */
export function messageBuilder(type: DescMessage, registry: Registry): Builder {
  const known = builders.get(registry) ?? new Map<DescMessage, Builder>();
  builders.set(registry, known);
  const builder = known.get(type) ?? newBuilder(type, registry);
  known.set(type, builder);
  return builder;
}

function newBuilder(type: DescMessage, registry: Registry): Builder {
  const options = { registry };
  function read(json: JsonObject): Fields {
    try {
      return fromJson(type, json, options);
    } catch (error) {
      throw invalidInput({ field: "body", message: (error as Error).message.toWellFormed() });
    }
  }
  if (isWrapperDesc(type))
    return ({ value = null }) => (value === null ? create(type) : read(value as JsonObject));
  if (!isOrdinary(type)) return read;

  const copied = type.fields.filter(isSameInJson);
  const nested = type.fields.filter(mayHoldMask).map((field) => ({
    field,
    build: fieldBuilder(field, registry),
  }));
  const others = type.fields.filter((field) => !isSameInJson(field) && !mayHoldMask(field));
  // A message cannot be encoded without its proto2 `required` fields.
  const required = type.fields.filter(
    ({ presence }) => presence === FeatureSet_FieldPresence.LEGACY_REQUIRED,
  );
  return (json, prefix = "") => {
    for (const field of required) {
      if (!isSet(json, field))
        throw invalidInput({ field: prefix + field.name, message: "is required" });
    }
    let rest: JsonObject | undefined;
    for (const { name } of others) {
      if (json[name] === undefined) continue;
      rest ??= emptyObject();
      rest[name] = json[name];
    }
    const message: Fields = rest === undefined ? create(type) : read(rest);
    for (const { name, localName } of copied) {
      const value = json[name];
      if (value !== undefined && value !== null) message[localName] = value;
    }
    for (const { field, build } of nested) {
      const { name, localName, oneof } = field;
      const given = json[name];
      if (given === undefined || given === null) continue;
      if (oneof === undefined) message[localName] = build(given, prefix + name);
      else message[oneof.localName] = { case: localName, value: build(given, prefix + name) };
    }
    return message;
  };
}

function fieldBuilder(
  field: DescField,
  registry: Registry,
): (json: JsonValue, at: string) => unknown {
  const type = field.message as DescMessage;
  // The builder is looked up at the first use, because a message type may contain itself.
  let build: Builder | undefined;
  const item = (json: JsonValue, at: string): Fields => {
    if (type.typeName === FieldMaskSchema.typeName)
      return create(FieldMaskSchema, { paths: maskPathsOf(json as string) });
    build ??= messageBuilder(type, registry);
    return build(json as JsonObject, `${at}.`);
  };
  if (field.fieldKind === "list")
    return (json, at) => (json as JsonValue[]).map((one, index) => item(one, `${at}[${index}]`));
  if (field.fieldKind !== "map") return item;
  return (json, at) =>
    Object.fromEntries(
      Object.entries(json as JsonObject).map(([key, one]) => [key, item(one, entryAt(at, key))]),
    );
}

function mayHoldMask({ message }: DescField): boolean {
  return (
    message !== undefined && (message.typeName === FieldMaskSchema.typeName || isOrdinary(message))
  );
}

function isSameInJson({ fieldKind, oneof, scalar }: DescField): boolean {
  return fieldKind !== "map" && oneof === undefined && SAME_IN_JSON.has(scalar);
}
