import type { FileRow } from "../domain/given-user.js";
import { type Columns, findColumns, givenFields, pickFields } from "./columns.js";
import { flatten } from "./flatten.js";
import { type JsonValue, repeatsInnerKey, scanValue } from "./json-values.js";
import { linesOf, type ReadOptions, type Text } from "./reading.js";

const MAX_SHAPES = 1000;
const KEY_TWICE = "has a key twice";
const NO_USER =
  "has no username and no email; name their keys with --column FIELD=KEY, or if this object " +
  "wraps the list of users, pass that list alone";

/** Yields each line that is not empty, so that an invalid line does not affect the others. */
export async function* jsonLinesOf(text: Text): AsyncGenerator<JsonValue[]> {
  let line = 0;
  for await (const lines of linesOf(text)) {
    const values = lines.map((json) => ({ line: ++line, json: json.trim().replace(/,$/, "") }));
    yield values.filter(({ json }) => json !== "");
  }
}

/** Reads users from JSON objects. Their keys are matched in the same way as a table's headings. */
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
    if (scanValue(json, false).keys > Object.keys(object).length) return { line, fault: KEY_TWICE };
    const { keys, values, isNested } = flatten(object, options);
    if (isNested && repeatsInnerKey(json)) return { line, fault: KEY_TWICE };
    const columns = columnsOf(keys);
    if (typeof columns === "string") return { line, fault: columns };
    if (columns.username.length + columns.email.length === 0) return { line, fault: NO_USER };
    const wrong = givenFields.find((field) =>
      columns[field].some((at) => !isText(values[at], field)),
    );
    if (wrong !== undefined) {
      const fix = `name a key inside an object or a list with --column ${wrong}=KEY.KEY`;
      return { line, fault: `${wrong} must be text, or a whole number below 2^53; ${fix}` };
    }
    const textAt = (at: number): string => (typeof values[at] === "object" ? "" : `${values[at]}`);
    return { line, user: pickFields(columns, textAt) };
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

/** JSON.parse may have rounded a number that is not a safe integer. Only in a time is that harmless. */
function isText(value: unknown, field: string): boolean {
  if (typeof value === "number") return Number.isSafeInteger(value) || field.endsWith("_at");
  return value === null || typeof value === "string";
}
