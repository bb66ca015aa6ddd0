import { type DescField, ScalarType } from "@bufbuild/protobuf";
import { is64Bit } from "../../core/json-numbers.js";
import { bodyFieldsOf } from "../input/request-decoder.js";
import { isOrdinary, isOutputOnly, nestedMessageOf } from "../routes/fields.js";
import { type JsonForm, jsonKeyOf, type Route } from "../routes/route.js";
import { commentOf } from "./comments.js";

const MAX_DEPTH = 3;
const MAX_FIELDS = 200;

/**
 * Returns the example in a field's comment. It is parsed as JSON unless the field is a string or
 * the example is not valid JSON.
 */
export function exampleOf(field: DescField, { isCompact }: JsonForm): unknown {
  const { example } = commentOf(field);
  if (example === undefined) return undefined;
  const isText =
    field.scalar === ScalarType.STRING ||
    field.scalar === ScalarType.BYTES ||
    (is64Bit(field.scalar) && !isCompact);
  const isWhole = field.fieldKind === "map" || (field.fieldKind === "list" && /^\[/.test(example));
  if (isText && !isWhole) return example;
  try {
    return JSON.parse(example);
  } catch {
    return example;
  }
}

/**
 * Returns the top-level fields of a route's body, or undefined if the body is a list, a map or a
 * scalar.
 */
export function topFieldsOf(route: Route): DescField[] | undefined {
  const { body, pathFields } = route;
  if (body === "*") return isOrdinary(route.rpc.input) ? bodyFieldsOf(route) : undefined;
  return nestedMessageOf(body)?.fields.filter(
    (field) =>
      !isOutputOnly(field) &&
      !pathFields.some(({ fields }) => fields[0] === body && fields.at(-1) === field),
  );
}

/** Builds an example body from the fields whose comments have examples. */
export function exampleBodyOf(route: Route): unknown {
  if (route.hasRawBody) return undefined;
  let budget = MAX_FIELDS;
  function ofFields(fields: readonly DescField[], depth: number): object | undefined {
    const found = new Map<object, [string, unknown]>();
    for (const field of fields) {
      // An example etag would make the request fail with a 412.
      if (isOutputOnly(field) || field.name === "etag" || budget-- <= 0) continue;
      const value = ofField(field, depth);
      const place = field.oneof ?? field;
      if (value !== undefined && !found.has(place))
        found.set(place, [jsonKeyOf(field, route.form), value]);
    }
    return found.size > 0 ? Object.fromEntries(found.values()) : undefined;
  }
  function ofField(field: DescField, depth: number): unknown {
    const { message, fieldKind } = field;
    const hasNestedFields =
      message && isOrdinary(message) && fieldKind !== "map" && depth < MAX_DEPTH;
    const value =
      exampleOf(field, route.form) ??
      (hasNestedFields ? ofFields(message.fields, depth + 1) : undefined);
    return fieldKind === "list" && value !== undefined ? [value].flat() : value;
  }
  const fields = topFieldsOf(route);
  if (fields !== undefined) return ofFields(fields, 0) ?? {};
  return typeof route.body === "object" ? ofField(route.body, 0) : undefined;
}
