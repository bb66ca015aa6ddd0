import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { enumWords } from "../json-writer.js";
import { commentOf } from "./comments.js";

export type Json = Record<string, unknown>;

/** Collects the JSON Schemas of the messages that a document refers to, as REST writes them. */
export interface Schemas {
  readonly collected: Json;
  ofMessage(message: DescMessage): Json;
  ofField(field: DescField): Json;
}

export function createSchemas(): Schemas {
  const collected: Json = { Error: errorSchema };

  function ofMessage(message: DescMessage): Json {
    collected[message.name] ??= {
      type: "object",
      description: commentOf(message).description || undefined,
      properties: Object.fromEntries(message.fields.map((field) => [field.name, ofField(field)])),
      required: message.fields.map((field) => field.name),
    };
    return { $ref: `#/components/schemas/${message.name}` };
  }

  function ofField(field: DescField): Json {
    const { description, example } = commentOf(field);
    const item = field.message === undefined ? scalarSchema(field) : ofMessage(field.message);
    if (example !== undefined)
      item.examples = [item.type === "string" ? example : JSON.parse(example)];
    return field.fieldKind === "list"
      ? { type: "array", items: item, description }
      : { ...item, description };
  }

  return { collected, ofMessage, ofField };
}

function scalarSchema(field: DescField): Json {
  if (field.enum !== undefined)
    return { type: "string", enum: [...enumWords(field.enum).values()].slice(1) };
  switch (field.scalar) {
    case ScalarType.STRING:
      return { type: "string" };
    case ScalarType.BOOL:
      return { type: "boolean" };
    case ScalarType.DOUBLE:
    case ScalarType.FLOAT:
      return { type: "number" };
    default:
      return { type: "integer", format: field.scalar === ScalarType.INT32 ? "int32" : "int64" };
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
