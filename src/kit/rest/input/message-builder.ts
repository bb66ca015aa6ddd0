import {
  create,
  type DescField,
  type DescMessage,
  fromJson,
  type JsonObject,
  type Registry,
  ScalarType,
} from "@bufbuild/protobuf";
import { FieldMaskSchema, isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { invalidInput } from "../../core/errors.js";
import { type Fields, isMask, isOrdinary } from "../routes/fields.js";
import { emptyObject } from "./json-reader.js";
import { maskPathsOf } from "./text-forms.js";

const SAME_IN_JSON = new Set<unknown>([ScalarType.STRING, ScalarType.BOOL, ScalarType.INT32]);

/**
 * Makes the function that turns a JsonReader's result into a message. It leaves to `fromJson` only
 * the fields that need it: most requests have none, and that function refuses a mask with `line_2`.
 */
export function messageBuilder(
  type: DescMessage,
  registry: Registry,
): (json: JsonObject) => Fields {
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
  const masks = type.fields.filter((field) => isMask(field) && field.oneof === undefined);
  const others = type.fields.filter((field) => !copied.includes(field) && !masks.includes(field));
  return (json) => {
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
    for (const { name, localName } of masks) {
      const text = json[name];
      if (typeof text === "string")
        message[localName] = create(FieldMaskSchema, { paths: maskPathsOf(text) });
    }
    return message;
  };
}

function isSameInJson({ fieldKind, oneof, scalar }: DescField): boolean {
  return fieldKind !== "map" && oneof === undefined && SAME_IN_JSON.has(scalar);
}
