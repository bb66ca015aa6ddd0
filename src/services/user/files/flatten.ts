import { candidatesFor, WRAPPER } from "./columns.js";
import type { ReadOptions } from "./reading.js";

type Entry = [key: string, value: unknown];

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null;

/**
 * Turns a JSON user into a row whose headings are dotted keys, such as `fields.email`. A nested
 * object is opened only if --column names a key in it, or if it is a usual wrapper. Any other, such
 * as `manager`, may describe somebody else.
 */
export function flatten(
  user: object,
  options: ReadOptions,
): { keys: string[]; values: unknown[]; isNested: boolean } {
  const values = Object.values(user);
  if (!values.some(isObject)) return { keys: Object.keys(user), values, isNested: false };

  const paths = Object.values(options.columns).flat();
  const isChosen = (key: string): boolean =>
    paths.some((path) => path.toLowerCase().startsWith(`${key.toLowerCase()}.`));
  // An object with a single key, such as {"user": {…}}, only wraps the user.
  const isEnvelope =
    values.length === 1 && !Array.isArray(values[0]) && !Object.keys(user).some(isChosen);
  const fields: object = isEnvelope ? values[0] : user;

  const isIncomplete = (): boolean =>
    (["username", "email"] as const).some(
      (field) => candidatesFor(field, Object.keys(fields), options).length === 0,
    );
  const isWrapper = (key: string): boolean =>
    !key.includes(".") && WRAPPER.test(`${key}.`) && (key === "name" || isIncomplete());
  const open = ([key, value]: Entry): Entry[] =>
    isObject(value) && (isChosen(key) || isWrapper(key))
      ? entriesOf(value).flatMap(([inner, innerValue]) => open([`${key}.${inner}`, innerValue]))
      : [[key, value]];

  const entries = Object.entries(fields).flatMap(open);
  return {
    keys: entries.map(([key]) => key),
    values: entries.map(([, value]) => value),
    isNested: isEnvelope || entries.some(([key]) => key.includes(".")),
  };
}

/** A list's items are numbered from 0, except for Cognito's lists of {"Name": …, "Value": …}. */
function entriesOf(nested: Record<string, unknown>): Entry[] {
  return Object.entries(nested).map(([key, item]) =>
    Array.isArray(nested) && isObject(item) && typeof item.Name === "string" && "Value" in item
      ? [item.Name, item.Value]
      : [key, item],
  );
}
