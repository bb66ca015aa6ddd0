import { isUtf8 } from "node:buffer";
import { create, type DescField, type DescMessage, type JsonObject } from "@bufbuild/protobuf";
import { FieldMaskSchema } from "@bufbuild/protobuf/wkt";
import { isJsonObject } from "../../core/json-numbers.js";
import { invalidBody } from "../../http/body.js";
import { etagsToMatch } from "../etags.js";
import {
  type Fields,
  fieldNamed,
  fieldSpelled,
  fieldValue,
  isOrdinary,
  isOutputOnly,
  nameOf,
  nestedMessageOf,
} from "../routes/fields.js";
import type { Route } from "../routes/route.js";
import { requireObject } from "./body.js";
import { type BodyKeys, emptyObject, JsonReader, wasSentEmpty } from "./json-reader.js";
import { messageBuilder } from "./message-builder.js";
import { readUnexpectedBody, rejectMisplaced } from "./misplaced.js";
import { readPath, readQuery, setAt } from "./parameters.js";

/** A REST request, with its body parsed. */
export interface RestInput {
  readonly segments: readonly string[];
  readonly query: string;
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  /**
   * The parsed JSON, or undefined if there is no body. It is a Buffer if the route takes raw bytes
   * or takes no body.
   */
  readonly body?: unknown;
}

/** Returns a function that builds a route's RPC request from the body, query, path and headers. */
export function createRequestDecoder(route: Route): (input: RestInput) => Fields {
  const { body: bodyField, maskField, form } = route;
  const { input } = route.rpc;
  const keys = bodyKeysOf(route);
  const headerFields = Object.entries(route.headerFields).flatMap(([name, fields]) =>
    fields === undefined ? [] : [{ name: name.toLowerCase(), fields }],
  );
  const build = messageBuilder(input, form.types);
  const takesObject =
    bodyField === "*" ? isOrdinary(input) : nestedMessageOf(bodyField) !== undefined;
  // A request for a resource that may exist already, such as a sign-up, can be complete without a body.
  const mayBeEmpty = !form.isCompact || route.createdField !== undefined;

  function readBody(body: unknown, reader: JsonReader): JsonObject {
    if (takesObject) requireObject(body, mayBeEmpty);
    if (bodyField === "*") return reader.message(input, body ?? {}, "", keys) as JsonObject;
    const json = emptyObject();
    if (bodyField === undefined || body === undefined) return json;
    // The keys of the body are the message's fields, so errors name them without a prefix.
    const at = nestedMessageOf(bodyField) === undefined ? bodyField.name : "";
    json[bodyField.name] = reader.field(bodyField, body, at);
    return json;
  }

  return ({ segments, query, headers, body }) => {
    const reader = new JsonReader(form);
    const contentType = `${headers["content-type"] ?? ""}`;
    // A raw body's bytes are added to the finished message, which saves a round trip through base64.
    const json = readBody(route.hasRawBody ? { content_type: contentType } : body, reader);
    reader.finish();
    const patched = maskField && pathsInBody(route, json);
    let misplaced = query === "" ? undefined : readQuery(route, query, reader, json);
    if (bodyField === undefined && body !== undefined)
      misplaced = readUnexpectedBody(route, body as Buffer, contentType, reader);
    readPath(route, segments, reader, json);
    for (const { name, fields } of headerFields) {
      const value = headers[name];
      if (name === "if-match" && value !== undefined) {
        const etags = etagsToMatch(`${value}`);
        if (etags !== "") setAt(json, fields, etags, reader);
      } else if (value) setAt(json, fields, headerText(`${value}`), reader);
    }
    reader.finish();

    if (misplaced !== undefined) rejectMisplaced(route, json, misplaced);
    const message = build(json);
    if (route.hasRawBody) {
      const holder = bodyField === "*" ? message : fieldValue(message, bodyField as DescField);
      (holder as Fields).data = body;
    }
    if (maskField !== undefined && !json[maskField.name]) {
      // A client that sends `update_mask=` has asked for an empty mask.
      if (patched?.length === 0 && !route.allowsEmptyMask && json[maskField.name] !== "")
        throw invalidBody("has no field to change; send one, or name the fields in update_mask");
      message[maskField.localName] = create(FieldMaskSchema, { paths: patched });
    }
    return message;
  };
}

/**
 * Returns the fields that a `*` body may set, which are all input fields that the path does not
 * set.
 */
export function bodyFieldsOf({ rpc, pathFields, reserved }: Route): DescField[] {
  return rpc.input.fields.filter(
    (field) =>
      !reserved.has(field) &&
      !isOutputOnly(field) &&
      !pathFields.some(({ fieldPath }) => fieldPath === field.name),
  );
}

/**
 * Returns the keys that a `*` body accepts or ignores. It ignores the reply's output-only fields,
 * so that a client can send back a resource that it has fetched.
 */
function bodyKeysOf(route: Route): BodyKeys {
  return {
    accepted: new Set(bodyFieldsOf(route)),
    isIgnored(spelling) {
      const own = fieldSpelled(route.rpc.input, spelling);
      const shown = route.reply && fieldSpelled(route.reply, spelling);
      if (own === undefined && shown?.name === "next_page_token") return false;
      return (own && !route.reserved.has(own)) || (shown !== undefined && isOutputOnly(shown));
    },
  };
}

/**
 * Returns the mask paths for a PATCH. They are the body's keys, except for those that identify the
 * resource or hold a condition, such as `id` and `etag`.
 */
function pathsInBody(route: Route, json: JsonObject): string[] {
  const { body, rpc, maskField } = route;
  const resource = body === "*" ? undefined : body;
  const prefix = resource === undefined ? "" : `${resource.name}.`;
  const others = [
    ...route.pathFields.map(({ fieldPath }) => fieldPath),
    ...Object.values(route.headerFields).map((fields) => nameOf(fields ?? [])),
    maskField?.name,
    `${prefix}etag`,
  ];
  const message = nestedMessageOf(resource);
  const paths =
    resource === undefined || message === undefined
      ? leafPaths(rpc.input, json)
      : leafPaths(message, json[resource.name] ?? {});
  // An empty object that contains a field of the path, such as `{"book":{}}`, must not replace the
  // whole resource.
  return paths.filter(
    (path) => !others.some((other) => `${other}.`.startsWith(`${prefix}${path}.`)),
  );
}

/**
 * As in a JSON merge patch, a nested object changes only the keys that it has. An empty object
 * gives its own path, because many back ends read a mask without paths as "every field".
 */
function leafPaths(message: DescMessage, json: unknown): string[] {
  return Object.entries(json as JsonObject).flatMap(([name, value]) => {
    const nested = nestedMessageOf(fieldNamed(message, name));
    if (nested === undefined || nested.fields.length === 0 || !isJsonObject(value)) return [name];
    if (wasSentEmpty(value as JsonObject)) return [name];
    return leafPaths(nested, value).map((path) => `${name}.${path}`);
  });
}

/** Node reads a header as Latin-1, while curl and most other clients send UTF-8. */
function headerText(value: string): string {
  const bytes = Buffer.from(value, "latin1");
  return isUtf8(bytes) ? bytes.toString() : value;
}
