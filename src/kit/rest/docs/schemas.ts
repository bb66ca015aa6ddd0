import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { is64Bit } from "../../core/json-numbers.js";
import { enumNames } from "../input/scalars.js";
import { isOrdinary, isOutputOnly, isRequired } from "../routes/fields.js";
import type { JsonForm } from "../routes/route.js";
import { commentOf } from "./comments.js";
import { exampleOf } from "./examples.js";

export type Json = Record<string, unknown>;

/** Makes JSON Schemas of messages and fields as REST has them, and collects those referred to. */
export interface Schemas {
  ofMessage(message: DescMessage, form: JsonForm): Json;
  ofField(field: DescField, form: JsonForm): Json;
  /** Every message that has been referred to, by its name in the document. */
  collect(): Json;
}

const wellKnownSchemas: Readonly<Record<string, Json>> = {
  Timestamp: { type: "string", format: "date-time" },
  Duration: { type: "string", pattern: "^-?\\d+(\\.\\d{1,9})?s$" },
  FieldMask: { type: "string" },
  Struct: { type: "object", additionalProperties: true },
  ListValue: { type: "array", items: {} },
  Value: {},
  Any: { type: "object", properties: { "@type": { type: "string" } }, additionalProperties: true },
};

export function createSchemas(): Schemas {
  const named = new Map<string, { message: DescMessage; form: JsonForm }>();

  function ofMessage(message: DescMessage, form: JsonForm): Json {
    if (isWrapperDesc(message)) return scalarSchema(message.fields[0], form);
    if (!isOrdinary(message)) return { ...wellKnownSchemas[message.name] };
    // The short name goes to whichever message asks first.
    for (let attempt = 0; ; attempt++) {
      const name = [message.name, message.typeName][attempt] ?? `${message.typeName}.${attempt}`;
      if (name === "Error") continue;
      const holder = named.get(name) ?? { message, form };
      named.set(name, holder);
      if (holder.message === message && holder.form.isCompact === form.isCompact)
        return { $ref: `#/components/schemas/${name}` };
    }
  }

  function ofField(field: DescField, form: JsonForm): Json {
    const item = field.message ? ofMessage(field.message, form) : scalarSchema(field, form);
    const schema: Json =
      field.fieldKind === "list"
        ? { type: "array", items: item }
        : field.fieldKind === "map"
          ? { type: "object", additionalProperties: item }
          : item;
    const example = exampleOf(field, form);
    const isOfItem = field.fieldKind === "list" && !Array.isArray(example);
    if (example !== undefined) (isOfItem ? item : schema).examples = [example];
    const rivals = field.oneof?.fields.map(({ name }) => name) ?? [];
    const choice = rivals.length > 1 ? ` At most one of ${rivals.slice(0, 20).join(", ")}.` : "";
    schema.description = `${commentOf(field).description}${choice}`.trim() || undefined;
    if (isOutputOnly(field)) schema.readOnly = true;
    return schema;
  }

  function collect(): Json {
    const collected = new Map<string, Json>([["Error", errorSchema]]);
    // Describing one message may name more, which this loop then reaches too.
    for (const [name, { message, form }] of named) {
      const { fields } = message;
      collected.set(name, {
        type: "object",
        description: commentOf(message).description || undefined,
        properties: Object.fromEntries(fields.map((field) => [field.name, ofField(field, form)])),
        required: (form.isCompact ? fields : fields.filter(isRequired)).map(({ name }) => name),
      });
    }
    return Object.fromEntries(collected);
  }

  return { ofMessage, ofField, collect };
}

function scalarSchema({ enum: type, scalar }: DescField, { isCompact }: JsonForm): Json {
  if (type?.typeName === "google.protobuf.NullValue") return { type: "null" };
  if (type !== undefined)
    return { type: "string", enum: [...enumNames(type, isCompact).values()].slice(+isCompact) };
  switch (scalar) {
    case ScalarType.STRING:
      return { type: "string" };
    case ScalarType.BYTES:
      return { type: "string", contentEncoding: "base64" };
    case ScalarType.BOOL:
      return { type: "boolean" };
    case ScalarType.DOUBLE:
    case ScalarType.FLOAT:
      return { type: "number" };
    default: {
      const isUnsigned = /^(UINT|FIXED)/.test(ScalarType[scalar as ScalarType]);
      return {
        type: is64Bit(scalar) && !isCompact ? "string" : "integer",
        format: `${isUnsigned ? "u" : ""}int${is64Bit(scalar) ? 64 : 32}`,
      };
    }
  }
}

const text = (description: string, example: string): Json => ({
  type: "string",
  description,
  examples: [example],
});

const errorSchema: Json = {
  type: "object",
  description: "The body of every error.",
  properties: {
    error: text("The HTTP status text.", "Bad Request"),
    message: text("What went wrong.", "invalid input"),
    reason: text("A stable code for programs.", "INVALID_INPUT"),
    request_id: text("Finds the request in the logs.", "6f1c0f0e-8f0b-4c57-9a55-0d6f6a1f2b3c"),
    details: {
      type: "array",
      description: "The fields at fault, if any.",
      items: {
        type: "object",
        properties: {
          field: text("The field's name.", "email"),
          message: text("What is wrong with it.", "is required"),
        },
        required: ["field", "message"],
      },
    },
  },
  required: ["error", "message", "reason", "request_id", "details"],
};
