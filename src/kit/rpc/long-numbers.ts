import type { DescField, DescMessage, Registry } from "@bufbuild/protobuf";
import { isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { type ExactNumber, exactNumberOf, is64Bit, parseExactJson } from "../core/json-numbers.js";

const HAS_LONG_NUMBER = /(?:^|[:,[])\s*-?\d{16}/;
const LONG_NUMBER = /^-?\d{16}/;
const FREE_FORM = /^google\.protobuf\.(Struct|Value|ListValue)$/;

/**
 * Puts quotes around the long numbers that a message's JSON has in 64-bit fields. Protobuf's JSON
 * allows them bare, and JSON.parse would round them. A number in any other place stays one.
 */
export function quoteLongNumbers(text: string, type: DescMessage, registry: Registry): string {
  if (!HAS_LONG_NUMBER.test(text)) return text;
  const found: ExactNumber[] = [];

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
    const number = is64Bit(scalar) ? exactNumberOf(json) : undefined;
    if (message !== undefined) inMessage(message, json);
    else if (number !== undefined && LONG_NUMBER.test(number[0])) found.push(number);
  }
  function inAny(members: Record<string, unknown>): void {
    const url = members["@type"];
    const packed =
      typeof url === "string" && registry.getMessage(url.slice(url.lastIndexOf("/") + 1));
    if (packed)
      inMessage(packed, packed.typeName.startsWith("google.protobuf.") ? members.value : members);
  }

  inMessage(type, parseExactJson(text));
  let quoted = "";
  let copied = 0;
  for (const [digits, offset] of found.sort((one, other) => one[1] - other[1])) {
    // Two fields can have the same key, one as its name and one as its JSON name.
    if (offset < copied) continue;
    quoted += `${text.slice(copied, offset)}"${digits.replace(/\.0+$/, "")}"`;
    copied = offset + digits.length;
  }
  return quoted + text.slice(copied);
}

function membersOf(json: unknown): Record<string, unknown> {
  return typeof json === "object" && json !== null ? (json as Record<string, unknown>) : {};
}
