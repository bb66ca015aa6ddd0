import { type DescField, ScalarType } from "@bufbuild/protobuf";
import { invalidInput } from "../domain/errors.js";
import { keyOf } from "./field-keys.js";
import type { Fields } from "./route.js";

const INT32_MAX = 2 ** 31 - 1;

/** Reads a query string into a request. Parameters that the route does not know are ignored. */
export function readQuery(
  query: string,
  fields: ReadonlyMap<string, DescField>,
  into: Fields,
): void {
  const seen = new Set<DescField>();
  for (const pair of query.split("&")) {
    const [name = "", ...rest] = pair.split("=");
    const field = fields.get(keyOf(decodeComponent(name) ?? ""));
    const given = rest.join("=");
    if (field === undefined || given === "") continue;

    const text = decodeComponent(given);
    if (field.name === "page_size") into[field.localName] = lenientCount(text ?? "");
    else if (text === undefined) throw problem(field, "is not percent-encoded UTF-8");
    else if (field.fieldKind === "list") {
      const items = text
        .split(",")
        .map((item) => item.trim())
        .filter((item) => item !== "");
      (into[field.localName] as string[]).push(...items);
    } else if (seen.has(field)) throw problem(field, "is given more than once");
    else into[field.localName] = scalarOf(field, text);
    seen.add(field);
  }
}

function scalarOf(field: DescField, text: string): string | number | boolean {
  if (field.scalar === ScalarType.BOOL) {
    if (/^(true|false|1|0)$/i.test(text)) return /^(true|1)$/i.test(text);
    throw problem(field, "must be true or false");
  }
  if (field.scalar === ScalarType.INT32) {
    if (/^-?\d{1,9}$/.test(text)) return Number(text);
    throw problem(field, "must be a whole number");
  }
  return text;
}

/** Clients of the Go service rely on a page size that is no number meaning the default. */
function lenientCount(text: string): number {
  return /^\s*\+?\d+\s*$/.test(text) ? Math.min(Number(text), INT32_MAX) : 0;
}

function decodeComponent(text: string): string | undefined {
  try {
    // Bytes sent raw arrive as Latin-1; encode them so that they are read as UTF-8 too.
    const escaped = text.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
    return decodeURIComponent(escaped.replaceAll("+", " "));
  } catch {
    return undefined;
  }
}

function problem(field: DescField, message: string): Error {
  return invalidInput({ field: field.name, message });
}
