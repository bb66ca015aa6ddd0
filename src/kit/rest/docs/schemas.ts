import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { is64Bit } from "../../core/json-numbers.js";
import { typesWithin } from "../../validation/declared.js";
import { enumNames } from "../input/scalars.js";
import { canBeUnset } from "../output/json-writer.js";
import { isOrdinary, isOutputOnly } from "../routes/fields.js";
import { type JsonForm, jsonKeyOf, type Route } from "../routes/route.js";
import { commentOf } from "./comments.js";
import { exampleOf } from "./examples.js";
import { mustBeGiven, withRules } from "./rules.js";

export type Json = Record<string, unknown>;

/** A message has a schema for each use, since each requires different fields. A patch requires none. */
export type Use = "reply" | "request" | "patch";

interface ObjectSchema {
  readonly properties: Record<string, Json>;
  readonly required: string[];
}

/** Builds the JSON Schemas of messages and fields, and collects the messages that they refer to. */
export interface Schemas {
  ofMessage(message: DescMessage, form: JsonForm, use: Use): Json;
  ofField(field: DescField, form: JsonForm, use: Use): Json;
  ofFields(fields: readonly DescField[], form: JsonForm, use: Use): ObjectSchema;
  /** Returns the schema of every message that has been referred to, by its name in the document. */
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

export function createSchemas(routes: readonly Route[]): Schemas {
  const named = new Map<string, { message: DescMessage; form: JsonForm; use: Use }>();
  const inReplies = new Set(typesWithin(...routes.map(({ rpc }) => rpc.output)));

  function ofMessage(message: DescMessage, form: JsonForm, use: Use): Json {
    if (isWrapperDesc(message)) return scalarSchema(message.fields[0], form);
    if (!isOrdinary(message)) return { ...wellKnownSchemas[message.name] };
    const suffix = { reply: "", request: inReplies.has(message) ? "Input" : "", patch: "Patch" }[
      use
    ];
    // The first message with a name gets the short name. Later ones get their full name.
    for (let attempt = 0; ; attempt++) {
      const stem = [message.name, message.typeName][attempt] ?? `${message.typeName}.${attempt}`;
      const name = stem + suffix;
      if (name === "Error") continue;
      const holder = named.get(name) ?? { message, form, use };
      named.set(name, holder);
      const isSameForm = holder.form.isCompact === form.isCompact;
      if (holder.message === message && holder.use === use && isSameForm)
        return { $ref: `#/components/schemas/${name}` };
    }
  }

  function ofField(field: DescField, form: JsonForm, use: Use): Json {
    // A patch replaces a list or a map as a whole, and a read-only field is only ever in a reply.
    const isWhole = use === "patch" && field.fieldKind !== "message";
    const itemUse = isOutputOnly(field) ? "reply" : isWhole ? "request" : use;
    const item = field.message
      ? ofMessage(field.message, form, itemUse)
      : scalarSchema(field, form);
    const schema: Json =
      field.fieldKind === "list"
        ? { type: "array", items: item }
        : field.fieldKind === "map"
          ? { type: "object", additionalProperties: item }
          : item;
    const example = exampleOf(field, form);
    const isItemExample = field.fieldKind === "list" && !Array.isArray(example);
    if (example !== undefined) (isItemExample ? item : schema).examples = [example];
    const alternatives = field.oneof?.fields.slice(0, 20).map((one) => jsonKeyOf(one, form)) ?? [];
    const choice = alternatives.length > 1 ? ` At most one of ${alternatives.join(", ")}.` : "";
    schema.description = `${commentOf(field).description}${choice}`.trim() || undefined;
    if (isOutputOnly(field)) schema.readOnly = true;
    // Replies are not validated, so their schemas show no rules.
    return use === "reply" ? schema : withRules(schema, field, form);
  }

  function ofFields(fields: readonly DescField[], form: JsonForm, use: Use): ObjectSchema {
    const isRequired = (field: DescField): boolean =>
      use === "reply"
        ? form.isCompact || !canBeUnset(field)
        : use === "request" && mustBeGiven(field, form);
    const keyOf = (field: DescField): string => jsonKeyOf(field, form);
    return {
      properties: Object.fromEntries(fields.map((one) => [keyOf(one), ofField(one, form, use)])),
      required: [...new Set(fields.filter(isRequired).map(keyOf))],
    };
  }

  function collect(): Json {
    const collected = new Map<string, Json>([["Error", errorSchema]]);
    // Describing a message may add more entries to `named`, and this loop visits those too.
    for (const [name, { message, form, use }] of named) {
      const description = commentOf(message).description || undefined;
      collected.set(name, { type: "object", description, ...ofFields(message.fields, form, use) });
    }
    return Object.fromEntries(collected);
  }

  return { ofMessage, ofField, ofFields, collect };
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
    code: text("The gRPC code, in lower case.", "invalid_argument"),
    domain: text("The domain of a back end's ErrorInfo, if it sent one.", "shop.example"),
    metadata: {
      type: "object",
      description: "The metadata of a back end's ErrorInfo, if it sent one.",
      additionalProperties: { type: "string" },
    },
    other_details: {
      type: "array",
      description: "A back end's error details of other types, if it sent any.",
      items: wellKnownSchemas.Any,
    },
  },
  required: ["error", "message", "reason", "request_id", "details", "code"],
};
