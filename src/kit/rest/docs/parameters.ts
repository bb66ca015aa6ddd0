import type { DescField, DescMessage } from "@bufbuild/protobuf";
import { takesQuery } from "../input/parameters.js";
import { type FieldPath, isTextLike, nestedMessageOf } from "../routes/fields.js";
import { jsonKeyOf, type Route } from "../routes/route.js";
import { REST } from "../routes/template.js";
import { hasEtag } from "./responses.js";
import { mustBeGiven } from "./rules.js";
import type { Json, Schemas } from "./schemas.js";

// Deeply nested messages have a huge number of dotted names, so OpenAPI lists only this many.
const MAX_QUERY_FIELDS = 200;

/**
 * Names each wildcard of a route's path, by segment index. An OpenAPI parameter covers one segment,
 * so `{name=shelves/*}` is shown as `shelves/{shelves_id}`.
 */
export function wildcardNames({ template, pathFields }: Route): Map<number, string> {
  const names = new Map<number, string>();
  template.segments.forEach((segment, index) => {
    if (typeof segment === "string") return;
    const whole = pathFields.find(({ start, end }) => start === index && end === index + 1);
    const before = template.segments[index - 1];
    const name =
      whole?.fieldPath ?? (typeof before === "string" ? `${before.replace(/\W/g, "_")}_id` : "id");
    names.set(index, [...names.values()].includes(name) ? `${name}_${index}` : name);
  });
  return names;
}

export function parametersOf(route: Route, names: Map<number, string>, schemas: Schemas): Json[] {
  function parameter(place: string, name: string, fields: FieldPath): Json {
    const field = fields.at(-1) as DescField;
    const { description, readOnly: _, ...schema } = schemas.ofField(field, route.form, "request");
    const required =
      place === "path" ||
      (place === "query" && fields.every((one) => mustBeGiven(one, route.form)));
    const described = { name, in: place, description, required };
    if (field.fieldKind === "map")
      return { ...described, style: "deepObject", explode: true, schema };
    if (field.fieldKind === "list") return { ...described, explode: !route.form.isCompact, schema };
    return field.message === undefined || isTextLike(field.message)
      ? { ...described, schema }
      : { ...described, content: { "application/json": { schema } } };
  }

  const inPath = [...names].map(([index, name]): Json => {
    const variable = route.pathFields.find(({ start, end }) => start <= index && index < end);
    const isRest = route.template.segments[index] === REST;
    if (variable?.start === index && variable.end === index + 1 && !isRest)
      return parameter("path", name, variable.fields);
    const part = variable ? `Part of \`${variable.fieldPath}\`.` : "Any text.";
    const description = isRest ? `${part} It may span segments.` : part;
    return { name, in: "path", description, required: true, schema: { type: "string" } };
  });
  const inQuery = queryFieldsOf(route).map((fields) =>
    parameter("query", fields.map((one) => jsonKeyOf(one, route.form)).join("."), fields),
  );
  const inHeaders = Object.entries(route.headerFields).flatMap(([name, fields]) =>
    fields === undefined ? [] : [parameter("header", name, fields)],
  );
  if (route.method === "GET" && hasEtag(route)) {
    const description = "An ETag received before.";
    inHeaders.push({
      name: "If-None-Match",
      in: "header",
      description,
      schema: { type: "string" },
    });
  }
  return [...inPath, ...inQuery, ...inHeaders];
}

/**
 * Returns the fields that a query can set. Nested messages are expanded until a type contains
 * itself.
 */
function queryFieldsOf(route: Route): FieldPath[] {
  let budget = MAX_QUERY_FIELDS;
  const expand = (message: DescMessage, above: FieldPath): FieldPath[] =>
    message.fields.flatMap((field) => {
      const fields = [...above, field];
      if (budget-- <= 0 || !takesQuery(route, fields)) return [];
      const nested = nestedMessageOf(field);
      const repeats = fields.some(({ parent }) => parent === nested);
      return nested === undefined || repeats ? [fields] : expand(nested, fields);
    });
  return expand(route.rpc.input, []);
}
