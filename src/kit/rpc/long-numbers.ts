import { randomUUID } from "node:crypto";
import type { DescField, DescMessage, Registry } from "@bufbuild/protobuf";
import { isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { is64Bit, STRING_OR_NUMBER } from "../core/json-numbers.js";

// No client can guess this, so none can pass a string off as a number.
const MARK = randomUUID();
const HAS_LONG_NUMBER = /(?:^|[:,[])\s*-?\d{16}/;
const LONG_NUMBER = /^-?\d{16}/;
const FREE_FORM = /^google\.protobuf\.(Struct|Value|ListValue)$/;

/**
 * Puts quotes around the long numbers that a message's JSON has in 64-bit fields. Protobuf's JSON
 * allows them bare, and JSON.parse would round them. A number in any other place stays one.
 */
export function quoteLongNumbers(text: string, type: DescMessage, registry: Registry): string {
  if (!HAS_LONG_NUMBER.test(text)) return text;
  // Throws for malformed JSON, on which the search for strings could be slow.
  JSON.parse(text);
  const marks = new Set<unknown>();

  function inMessage(message: DescMessage, json: unknown): void {
    if (isWrapperDesc(message)) inItem(message.fields[0], json);
    else if (message.typeName === "google.protobuf.Any") inAny(membersOf(json));
    else if (!FREE_FORM.test(message.typeName)) {
      const members = membersOf(json);
      for (const field of message.fields) {
        const value = members[field.jsonName] ?? members[field.name];
        const isMany = field.fieldKind === "list" || field.fieldKind === "map";
        if (value === undefined) continue;
        for (const item of isMany ? Object.values(membersOf(value)) : [value]) inItem(field, item);
      }
    }
  }
  function inItem({ message, scalar }: DescField, json: unknown): void {
    if (message !== undefined) inMessage(message, json);
    else if (is64Bit(scalar)) marks.add(json);
  }
  function inAny(members: Record<string, unknown>): void {
    const url = members["@type"];
    const packed =
      typeof url === "string" && registry.getMessage(url.slice(url.lastIndexOf("/") + 1));
    if (packed)
      inMessage(packed, packed.typeName.startsWith("google.protobuf.") ? members.value : members);
  }

  const marked = text.replace(STRING_OR_NUMBER, (token, at: number) =>
    LONG_NUMBER.test(token) ? `"${MARK}${at}"` : token,
  );
  inMessage(type, JSON.parse(marked));
  return text.replace(STRING_OR_NUMBER, (token, at: number) =>
    marks.has(`${MARK}${at}`) ? `"${token.replace(/\.0+$/, "")}"` : token,
  );
}

function membersOf(json: unknown): Record<string, unknown> {
  return typeof json === "object" && json !== null ? (json as Record<string, unknown>) : {};
}
