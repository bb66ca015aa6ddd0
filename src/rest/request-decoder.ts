import { isUtf8 } from "node:buffer";
import { create, type DescField, ScalarType } from "@bufbuild/protobuf";
import { FieldMaskSchema } from "@bufbuild/protobuf/wkt";
import { type FieldProblem, invalidInput } from "../domain/errors.js";
import { type HttpRequest, headerOf } from "../http/exchange.js";
import { etagsToMatch } from "./etags.js";
import { fieldOf, fieldsByKey, keyOf } from "./field-keys.js";
import { readQuery } from "./query.js";
import { type Fields, pathFieldsOf, type Route } from "./route.js";

const MAX_PROBLEMS = 20;

export type RequestDecoder = (
  request: HttpRequest,
  params: Fields,
  body: Fields | undefined,
) => Fields;

/** Makes the function that builds a route's RPC request from path, query, headers and body. */
export function createRequestDecoder(route: Route): RequestDecoder {
  const { input } = route.rpc;
  const pathFields = pathFieldsOf(route).map((name) => fieldOf(input, name));
  const queryFields = fieldsByKey(input, route.query);
  const headerFields = Object.entries(route.headers ?? {}).map(
    ([header, name]) => [header.toLowerCase(), fieldOf(input, name)] as const,
  );
  const readBodyInto = createBodyReader(route);

  return (request, params, body) => {
    const message: Fields = create(input);
    for (const field of pathFields) message[field.localName] = params[field.name];
    const queryAt = queryFields.size > 0 ? (request.url ?? "").indexOf("?") : -1;
    if (queryAt >= 0) readQuery(request.url?.slice(queryAt + 1) ?? "", queryFields, message);
    for (const [header, field] of headerFields) {
      const value = headerOf(request, header);
      if (value)
        message[field.localName] = header === "if-match" ? etagsToMatch(value) : headerText(value);
    }
    if (body !== undefined) readBodyInto(body, message);
    return message;
  };
}

function createBodyReader(route: Route): (body: Fields, into: Fields) => void {
  const fields = fieldsByKey(route.rpc.input, route.body);
  const readOnly = new Set(route.readOnly?.map(keyOf));
  const mask =
    route.maskField === undefined ? undefined : fieldOf(route.rpc.input, route.maskField);
  for (const field of fields.values()) {
    if (field.fieldKind !== "scalar" || field.scalar !== ScalarType.STRING) {
      throw new Error(`${field} is not a string, and only strings are read from a REST body`);
    }
  }

  return (body, into) => {
    const spellings = new Map<DescField, string>();
    const problems: FieldProblem[] = [];
    for (const [spelling, value] of Object.entries(body)) {
      const key = keyOf(spelling);
      if (readOnly.has(key)) continue;
      const field = fields.get(key);
      const message =
        field === undefined
          ? `is not a field; the fields are ${route.body?.join(", ")}`
          : problemWith(value, spellings.get(field), spelling);
      if (message !== undefined) problems.push({ field: field?.name ?? shown(spelling), message });
      if (problems.length === MAX_PROBLEMS) break;
      if (field === undefined) continue;
      spellings.set(field, spelling);
      into[field.localName] = value ?? "";
    }
    if (problems.length > 0) throw invalidInput(...problems);
    if (mask !== undefined) {
      const paths = [...spellings.keys()].map((field) => field.name);
      into[mask.localName] = create(FieldMaskSchema, { paths });
    }
  };
}

function problemWith(
  value: unknown,
  earlier: string | undefined,
  spelling: string,
): string | undefined {
  if (earlier !== undefined)
    return `is given twice, as "${shown(earlier)}" and "${shown(spelling)}"`;
  if (value === null) return undefined;
  if (typeof value !== "string") return "must be a string";
  // Checked here as well as in the domain: the gateway's RPC hop would turn one into U+FFFD.
  return value.isWellFormed() ? undefined : "must not contain a lone surrogate";
}

function shown(key: string): string {
  return key.slice(0, 100).toWellFormed();
}

/** Node reads a header as Latin-1, while curl and most other clients send UTF-8. */
function headerText(value: string): string {
  const bytes = Buffer.from(value, "latin1");
  return isUtf8(bytes) ? bytes.toString() : value;
}
