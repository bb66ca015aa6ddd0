import {
  type DescField,
  type DescMessage,
  type JsonObject,
  type JsonValue,
  ScalarType,
} from "@bufbuild/protobuf";
import { isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { parseExactJson } from "../../core/json-numbers.js";
import {
  type FieldPath,
  fieldNamed,
  fieldSpelled,
  isOutputOnly,
  isTextLike,
  nameOf,
  nestedMessageOf,
  normalizeName,
} from "../routes/fields.js";
import type { PathField, Route } from "../routes/route.js";
import { REST, segmentsTaken } from "../routes/template.js";
import { emptyObject, type JsonReader, MAX_DEPTH } from "./json-reader.js";
import { percentDecode } from "./percent.js";

const NOT_UTF8 = "is not percent-encoded UTF-8";
const INT32_MAX = 2 ** 31 - 1;
const NAME_PART = /^\.?([^.[\]]+)|^\[([^[\]]+)\]/;

/** Reads the path's variables into a request's JSON. They override the body's values. */
export function readPath(
  route: Route,
  segments: readonly string[],
  reader: JsonReader,
  into: JsonObject,
): void {
  for (const variable of route.pathFields) {
    const { fields, fieldPath } = variable;
    const text = textOf(route, variable, segments);
    if (text === undefined) reader.fail(fieldPath, NOT_UTF8);
    else setAt(into, fields, readText(fields, text, fieldPath, reader), reader);
  }
}

function textOf(route: Route, variable: PathField, path: readonly string[]): string | undefined {
  const { start, end } = variable;
  const pattern = route.template.segments;
  const isOneSegment = end === start + 1 && pattern[start] !== REST;
  const raw = segmentsTaken(pattern, path, start, end).join("/");
  // In a variable of several segments, an escaped slash stays escaped so that it differs from a
  // separator.
  const text = percentDecode(isOneSegment ? raw : raw.replace(/%(2f)/gi, "%25$1"));
  // The compact form passes on an id that does not decode, so the client gets a 404.
  return text ?? (route.form.isCompact ? raw : undefined);
}

/**
 * Reads a query string into a request's JSON. Parameters that name no field are ignored. Returns
 * the parameters that belong in the body, or undefined if there are none.
 */
export function readQuery(
  route: Route,
  query: string,
  reader: JsonReader,
  into: JsonObject,
): JsonObject | undefined {
  const { isCompact } = route.form;
  let misplaced: JsonObject | undefined;
  let hasNextPageToken = false;
  for (const pair of query.replaceAll("+", " ").split("&")) {
    const equals = pair.includes("=") ? pair.indexOf("=") : pair.length;
    const name = percentDecode(pair.slice(0, equals)) ?? "";
    const { fields, rest } = resolveName(route.rpc.input, name);
    const field = fields.at(-1);
    if (field === undefined) {
      hasNextPageToken ||= equals < pair.length - 1 && normalizeName(name) === "nextpagetoken";
      continue;
    }
    const isMisplaced = !takesQuery(route, fields);
    if (isMisplaced && (isCompact || !isSettable(route, fields))) continue;
    const at = nameOf(fields);
    if (fields.length > MAX_DEPTH) {
      reader.fail(at, `is nested over ${MAX_DEPTH} levels deep`);
      continue;
    }

    const text = percentDecode(pair.slice(equals + 1));
    const type = scalarTypeOf(field);
    const canBeEmpty = type === ScalarType.STRING || type === ScalarType.BYTES;
    // If a bare `?validate_only` counted as absent, a dry run would become a real one.
    if (equals === pair.length && type === ScalarType.BOOL && !isCompact)
      reader.fail(at, `needs a value; write ${at}=true`);
    if (text === "" && (isCompact || !(canBeEmpty || field.message?.name === "FieldMask")))
      continue;
    // A list may be spelled `ids`, `ids[]` or `ids[0]`.
    const isItem = field.fieldKind === "list" && /^(\[\d*\])?$/.test(rest);
    if (rest !== "" && !isItem && field.fieldKind !== "map") {
      if (field.fieldKind === "list") reader.fail(at, "takes a whole item in each parameter");
      else if (/^\[\d*\]$/.test(rest)) reader.fail(at, "takes one value, not a list");
      else if (field.message !== undefined)
        reader.fail(at, "takes its whole value in one parameter");
      continue;
    }

    if (isMisplaced) misplaced ??= emptyObject();
    const holder = holderOf((isMisplaced && misplaced) || into, fields, reader);
    if (at === "page_size" && type === ScalarType.INT32) holder[at] = lenientPageSize(text ?? "");
    else if (text === undefined) reader.fail(at, NOT_UTF8);
    else if (field.fieldKind === "list") {
      holder[field.name] ??= [];
      const items = holder[field.name] as JsonValue[];
      // A string or a message may contain commas, so only other types are split at them.
      const splits = isCompact || !(canBeEmpty || field.message !== undefined);
      for (const item of splits ? text.split(",").flatMap((part) => part.trim() || []) : [text])
        items.push(readText(fields, item, `${at}[${items.length}]`, reader));
    } else if (field.fieldKind === "map") {
      const key = /^\[(.*)\]$|^\.(.*)$/s.exec(rest);
      holder[field.name] ??= emptyObject();
      const entries = holder[field.name] as JsonObject;
      if (key === null) reader.fail(at, `is a map; write ${at}[key]=value`);
      else reader.entry(field, key[1] ?? key[2] ?? "", jsonOf(field, text), at, entries);
    } else if (field.name in holder) reader.fail(at, "is given more than once");
    else reader.set(holder, field, readText(fields, text, at, reader), at);
  }
  // If this were ignored, the client would get the first page for ever.
  if (hasNextPageToken && !into.page_token && fieldNamed(route.rpc.input, "page_token"))
    reader.fail("next_page_token", "is not a parameter; send its value as page_token");
  return misplaced;
}

/**
 * Whether the query may set a field. It must be an input that is in neither the path nor the body.
 */
export function takesQuery(route: Route, fields: FieldPath): boolean {
  const top = fields[0] as DescField;
  const isInBody = route.body === "*" || route.body === top;
  return !isInBody && !route.reserved.has(top) && isSettable(route, fields);
}

/** Whether a field is an input that the path does not already set. */
export function isSettable(route: Route, fields: FieldPath): boolean {
  const name = nameOf(fields);
  return !fields.some(isOutputOnly) && !route.pathFields.some((one) => one.fieldPath === name);
}

/**
 * Resolves a name such as `a.b` or `a[b]` to fields. `rest` is the part after the last field, such
 * as a map's key.
 */
function resolveName(input: DescMessage, name: string): { fields: FieldPath; rest: string } {
  const fields: DescField[] = [];
  let message: DescMessage | undefined = input;
  let rest = name;
  while (message !== undefined && rest !== "" && fields.length <= MAX_DEPTH) {
    const [part = "", dotted, bracketed] = NAME_PART.exec(rest) ?? [];
    const field: DescField | undefined = fieldSpelled(message, dotted ?? bracketed ?? "");
    if (field === undefined) return { fields: [], rest };
    fields.push(field);
    rest = rest.slice(part.length);
    message = nestedMessageOf(field);
  }
  return { fields, rest };
}

/** Sets a field that may be nested, and makes the messages that lead to it. */
export function setAt(
  json: JsonObject,
  fields: FieldPath,
  value: JsonValue,
  reader: JsonReader,
): void {
  reader.set(holderOf(json, fields, reader), fields.at(-1) as DescField, value, nameOf(fields));
}

function holderOf(json: JsonObject, fields: FieldPath, reader: JsonReader): JsonObject {
  let holder = json;
  for (let index = 0; index < fields.length - 1; index++) {
    const field = fields[index] as DescField;
    if (!holder[field.name])
      reader.set(holder, field, emptyObject(), nameOf(fields.slice(0, index + 1)));
    holder = holder[field.name] as JsonObject;
  }
  return holder;
}

function readText(fields: FieldPath, text: string, at: string, reader: JsonReader): JsonValue {
  const field = fields.at(-1) as DescField;
  return reader.item(field, jsonOf(field, text), at);
}

/**
 * Converts a parameter's text to JSON. Invalid text is returned as it is, for the reader to reject.
 */
function jsonOf(field: DescField, text: string): unknown {
  const type = scalarTypeOf(field);
  if (type === ScalarType.BOOL && /^(true|false|1|0)$/i.test(text)) return /^(true|1)$/i.test(text);
  // Base64 and timestamps contain no spaces, so a space here was an unescaped plus sign in the
  // query.
  if (type === ScalarType.BYTES || field.message?.typeName === "google.protobuf.Timestamp")
    return text.replaceAll(" ", "+");
  if (field.message === undefined || isTextLike(field.message)) return text;
  try {
    return parseExactJson(text);
  } catch {
    return text;
  }
}

function scalarTypeOf({ message, scalar }: DescField): ScalarType | undefined {
  return message !== undefined && isWrapperDesc(message) ? message.fields[0].scalar : scalar;
}

/** A page size that is not a number means the default. Clients of the Go services rely on that. */
function lenientPageSize(text: string): number {
  return /^\s*[-+]?\d+\s*$/.test(text)
    ? Math.max(-INT32_MAX, Math.min(Number(text), INT32_MAX))
    : 0;
}
