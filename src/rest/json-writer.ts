import { type DescEnum, type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import type { Fields } from "./route.js";

type Writer = (value: unknown) => string;

// biome-ignore lint/suspicious/noControlCharactersInRegex: these are the ones that JSON escapes
const NEEDS_ESCAPES = /["\\\u0000-\u001f\ud800-\udfff]/;

/**
 * Makes the function that writes a message as REST shows it. Unlike protobuf's JSON, keys are the
 * proto's own, every key is present, 64-bit numbers are numbers and enums are short words.
 */
export function createJsonWriter(message: DescMessage): (value: Fields | undefined) => string {
  const parts = message.fields.map((field, index) => ({
    prefix: `${index === 0 ? "" : ","}"${field.name}":`,
    localName: field.localName,
    write: field.fieldKind === "list" ? listWriter(itemWriter(field)) : itemWriter(field),
  }));
  return (value) => {
    let json = "{";
    for (const { prefix, localName, write } of parts) json += prefix + write(value?.[localName]);
    return `${json}}`;
  };
}

/** An enum's values as REST spells them: `EVENT_TYPE_CREATED` is `created`. */
export function enumWords(type: DescEnum): Map<number, string> {
  return new Map(type.values.map((value) => [value.number, value.localName.toLowerCase()]));
}

function itemWriter(field: DescField): Writer {
  if (field.fieldKind === "map" || field.oneof !== undefined || field.scalar === ScalarType.BYTES) {
    throw new Error(`${field} is a map, a oneof or bytes, for which REST has no form`);
  }
  if (field.message !== undefined) return createJsonWriter(field.message) as Writer;
  if (field.enum !== undefined) {
    const words = enumWords(field.enum);
    return (value) => `"${words.get(value as number) ?? words.get(0)}"`;
  }
  if (field.scalar === ScalarType.STRING) return writeString as Writer;
  if (field.scalar === ScalarType.BOOL) return (value) => (value ? "true" : "false");
  return (value) => `${Number(value ?? 0)}`;
}

function listWriter(writeItem: Writer): Writer {
  return (items) => `[${((items ?? []) as unknown[]).map(writeItem).join(",")}]`;
}

function writeString(text: string = ""): string {
  return NEEDS_ESCAPES.test(text) ? JSON.stringify(text) : `"${text}"`;
}
