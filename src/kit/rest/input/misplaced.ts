import { isDeepStrictEqual } from "node:util";
import type { DescField, JsonObject } from "@bufbuild/protobuf";
import { type FieldProblem, invalidInput } from "../../core/errors.js";
import { isJsonObject } from "../../core/json-numbers.js";
import { invalidBody } from "../../http/body.js";
import { SMALL_BODY_BYTES } from "../../http/body-limit.js";
import { type Fields, fieldSpelled, fieldValue, isOutputOnly } from "../routes/fields.js";
import type { Route } from "../routes/route.js";
import { jsonIn } from "./body.js";
import { emptyObject, type JsonReader } from "./json-reader.js";
import { messageBuilder } from "./message-builder.js";
import { isSettable } from "./parameters.js";

/*
 * A client may send a field where the route does not read it: in the body of a route that has none,
 * or in the query when it belongs in the body. Ignoring it could turn a dry run into a real one.
 */

/**
 * Reads the request fields from a body that was sent to a route without one. Keys that name no
 * field are ignored.
 */
export function readUnexpectedBody(
  route: Route,
  bytes: Buffer,
  contentType: string,
  reader: JsonReader,
): JsonObject {
  const { input } = route.rpc;
  const json = emptyObject();
  const body = objectIn(bytes, contentType);
  for (const [key, value] of Object.entries(body ?? {})) {
    const field = fieldSpelled(input, key);
    if (field !== undefined && !isOutputOnly(field))
      json[field.name] = reader.field(field, value, field.name);
  }
  if (body !== undefined) return json;
  if (bytes.length > SMALL_BODY_BYTES)
    throw invalidBody("is over 1 MiB, and this route takes none");
  // The body is a form or invalid JSON, so its values are unknown. It is rejected if it contains
  // the name of a field.
  for (const [word] of bytes
    .toString("latin1")
    .replaceAll("\0", "")
    .matchAll(/[\w-]+/g)) {
    const field = fieldSpelled(input, word);
    if (field !== undefined && isSettable(route, [field]))
      throw invalidInput(problemOf(route, field));
  }
  return json;
}

function objectIn(bytes: Buffer, contentType: string): Fields | undefined {
  try {
    const body = jsonIn(bytes, contentType);
    return isJsonObject(body) ? body : undefined;
  } catch {
    return undefined;
  }
}

/** Throws a 400 that names each misplaced field that would have changed the request. */
export function rejectMisplaced(route: Route, json: JsonObject, misplaced: JsonObject): void {
  const { input } = route.rpc;
  const build = messageBuilder(input, route.form.types);
  const [actual, intended] = [build(json), build(merged(json, misplaced))];
  const changed = input.fields.filter(
    (field) =>
      field.name in misplaced &&
      !isDeepStrictEqual(fieldValue(actual, field), fieldValue(intended, field)),
  );
  if (changed.length > 0) throw invalidInput(...changed.map((field) => problemOf(route, field)));
}

function problemOf({ body }: Route, { name }: DescField): FieldProblem {
  const message =
    body === undefined
      ? "is in the body, and this route reads only its path and query"
      : "is in the query, and this route reads it only from the body";
  return { field: name, message };
}

function merged(base: JsonObject, added: JsonObject): JsonObject {
  const result = Object.assign(emptyObject(), base);
  for (const [key, value] of Object.entries(added)) {
    const old = base[key];
    if (isJsonObject(old) && isJsonObject(value))
      result[key] = merged(old as JsonObject, value as JsonObject);
    else if (value !== null) result[key] = value;
  }
  return result;
}
