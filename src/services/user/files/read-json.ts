import type { FileRow } from "../domain/given-user.js";
import { type Columns, findColumns, givenFields, pickFields } from "./columns.js";
import { type JsonValue, scanValue } from "./json-values.js";
import { linesOf, type ReadOptions, type Text } from "./reading.js";

const MAX_SHAPES = 1000;
const NO_USER =
  "has no username and no email; name their keys with --column FIELD=KEY, or if this object " +
  "wraps the list of users, pass that list alone";

/** Each line that is not empty. A broken one spoils no other. */
export async function* jsonLinesOf(text: Text): AsyncGenerator<JsonValue[]> {
  let line = 0;
  for await (const lines of linesOf(text)) {
    const values = lines.map((json) => ({ line: ++line, json: json.trim().replace(/,$/, "") }));
    yield values.filter(({ json }) => json !== "");
  }
}

/** The rows of JSON objects, whose keys are matched as a table's headings are. */
export async function* readJson(
  source: AsyncIterable<JsonValue[]>,
  options: ReadOptions,
): AsyncGenerator<FileRow[]> {
  const shapes = new Map<string, Columns | string>();

  function columnsOf(keys: string[]): Columns | string {
    const shape = JSON.stringify(keys);
    if (shapes.size > MAX_SHAPES) shapes.clear();
    const columns = shapes.get(shape) ?? findColumns(keys, options);
    shapes.set(shape, columns);
    return columns;
  }

  function toFileRow({ line, json }: JsonValue): FileRow {
    const object = parseObject(json);
    if (typeof object === "string") return { line, fault: object };
    const values = Object.values(object);
    if (scanValue(json, false).keys > values.length) return { line, fault: "has a key twice" };
    const columns = columnsOf(Object.keys(object));
    if (typeof columns === "string") return { line, fault: columns };
    if (columns.username.length + columns.email.length === 0) return { line, fault: NO_USER };
    const wrong = givenFields.find((field) =>
      columns[field].some((at) => !isText(values[at], field)),
    );
    if (wrong !== undefined)
      return { line, fault: `${wrong} must be text, or a whole number below 2^53` };
    return { line, user: pickFields(columns, (at) => `${values[at] ?? ""}`) };
  }

  for await (const values of source) yield values.map(toFileRow);
}

function parseObject(json: string): object | string {
  try {
    const value: unknown = JSON.parse(json);
    const isObject = typeof value === "object" && value !== null && !Array.isArray(value);
    return isObject ? value : "is not a JSON object";
  } catch {
    return "is not valid JSON";
  }
}

/** Other numbers may have been rounded, which only a time can bear. */
function isText(value: unknown, field: string): boolean {
  if (typeof value === "number") return Number.isSafeInteger(value) || field.endsWith("_at");
  return value === null || typeof value === "string";
}
