import {
  type DescField,
  type DescMessage,
  type JsonObject,
  type JsonValue,
  ScalarType,
} from "@bufbuild/protobuf";
import { isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { type FieldProblem, invalidInput } from "../../core/errors.js";
import { isJsonObject, numberTextOf } from "../../core/json-numbers.js";
import { fieldSpelled, isOrdinary, isOutputOnly, isTextLike } from "../routes/fields.js";
import type { JsonForm } from "../routes/route.js";
import { InvalidValue, readEnum, readScalar, readString } from "./scalars.js";
import { readTextForm } from "./text-forms.js";

/** The limit on nested objects and lists. Every protobuf library accepts a `Struct` this deep. */
export const MAX_DEPTH = 32;
const MAX_PROBLEMS = 20;

/** The top-level keys that a body accepts or ignores, if they differ from its message's fields. */
export interface BodyKeys {
  readonly accepted: ReadonlySet<DescField>;
  isIgnored(spelling: string): boolean;
}

// V8 keeps an object with no prototype as a slow hash table, but not one with this prototype.
const NO_KEYS: object = Object.create(null);

const hadIgnoredKeys = new WeakSet<JsonObject>();

/** Whether the client sent `{}`, as opposed to an object with only read-only keys. */
export function wasSentEmpty(json: JsonObject): boolean {
  return Object.keys(json).length === 0 && !hadIgnoredKeys.has(json);
}

/** Creates an object for keys that come from a client. `__proto__` is an ordinary key in it. */
export function emptyObject(): JsonObject {
  return Object.create(NO_KEYS);
}

/**
 * Converts a client's JSON to protobuf's standard JSON, which `fromJson` then reads. We do not call
 * `fromJson` directly because it accepts only two spellings of a key, stops at the first error and
 * does not say where that was. Each `at` parameter is the path of a value, such as
 * `items[2].quantity`.
 */
export class JsonReader {
  readonly #form: JsonForm;
  readonly #problems: FieldProblem[] = [];
  #depth = 0;

  constructor(form: JsonForm) {
    this.#form = form;
  }

  /** Records a problem, and returns null as a placeholder for the value. */
  fail(at: string, message: string): null {
    this.#problems.push({ field: at || "body", message });
    if (this.#problems.length === MAX_PROBLEMS) this.finish();
    return null;
  }

  /** Throws one error that names each problem, if there were any. */
  finish(): void {
    if (this.#problems.length > 0) throw invalidInput(...this.#problems);
  }

  field(field: DescField, value: unknown, at: string): JsonValue {
    if (value === null) return null;
    if (field.fieldKind === "list")
      return this.#list(value, at, (item, itemAt) => this.item(field, item, itemAt));
    if (field.fieldKind !== "map") return this.item(field, value, at);
    return this.#object(value, at, (key, item, into) => this.entry(field, key, item, at, into));
  }

  /** Reads a single value: a singular field, an item of a list or a value of a map. */
  item(field: DescField, value: unknown, at: string): JsonValue {
    if (field.message !== undefined) return this.message(field.message, value, at);
    if (field.enum === undefined) return this.#checked(readScalar(field.scalar, value), at);
    if (value === null && field.enum.typeName === "google.protobuf.NullValue") return null;
    return this.#checked(readEnum(field.enum, value, this.#form.isCompact), at);
  }

  entry(
    map: DescField & { fieldKind: "map" },
    key: string,
    value: unknown,
    mapAt: string,
    into: JsonObject,
  ): void {
    const at = entryAt(mapAt, key);
    const isBoolean = map.mapKey === ScalarType.BOOL && /^(true|false)$/.test(key);
    const read = readScalar(map.mapKey, isBoolean ? key === "true" : key);
    if (read instanceof InvalidValue) this.fail(at, `has a key that ${read.message}`);
    else if (`${read}` in into) this.fail(at, "is given more than once");
    else into[`${read}`] = this.item(map, value, at);
  }

  message(message: DescMessage, value: unknown, at: string, keys?: BodyKeys): JsonValue {
    if (!isOrdinary(message)) return this.#wellKnown(message, value, at);
    const spellings = new Map<DescField, string>();
    return this.#object(value, at, (spelling, given, into) => {
      const field = fieldSpelled(message, spelling);
      if (field === undefined || !(keys?.accepted.has(field) ?? !isOutputOnly(field))) {
        if (keys?.isIgnored(spelling) ?? field !== undefined) return void hadIgnoredKeys.add(into);
        const accepted = keys?.accepted ?? message.fields.filter((one) => !isOutputOnly(one));
        const names = [...accepted].slice(0, 30).map(({ name }) => name);
        const known = names.length > 0 ? `the fields are ${names.join(", ")}` : "there are none";
        return void this.fail(join(at, forMessage(spelling)), `is not a field; ${known}`);
      }
      const fieldAt = join(at, field.name);
      const earlier = spellings.get(field);
      spellings.set(field, spelling);
      if (earlier !== undefined)
        this.fail(
          fieldAt,
          `is given twice, as "${forMessage(earlier)}" and "${forMessage(spelling)}"`,
        );
      else this.set(into, field, this.field(field, given, fieldAt), fieldAt);
    });
  }

  /** Sets a field. Records a problem if another field of its oneof is set too. */
  set(into: JsonObject, field: DescField, value: JsonValue, at: string): void {
    const conflicting = field.oneof?.fields.find((other) => other !== field && isSet(into, other));
    into[field.name] = value;
    if (conflicting !== undefined && isSet(into, field))
      this.fail(at, `cannot be given together with ${conflicting.name}`);
  }

  #wellKnown(message: DescMessage, value: unknown, at: string): JsonValue {
    if (isWrapperDesc(message)) return this.item(message.fields[0], value, at);
    if (isTextLike(message)) return this.#checked(readTextForm(message, value), at);
    const { name } = message;
    if (name === "Any") return this.#any(value, at);
    if (name === "Struct" && !isJsonObject(value)) return this.fail(at, "must be an object");
    if (name === "ListValue" && !Array.isArray(value)) return this.fail(at, "must be a list");
    return this.#freeForm(value, at);
  }

  #any(value: unknown, at: string): JsonValue {
    if (!isJsonObject(value)) return this.fail(at, "must be an object");
    if (Object.keys(value).length === 0) return {};
    const { "@type": url, ...fields } = value;
    const type =
      typeof url === "string" && this.#form.types.getMessage(url.slice(url.lastIndexOf("/") + 1));
    if (!type) return this.fail(join(at, "@type"), "must name a type that this service imports");
    const packed = isOrdinary(type)
      ? this.message(type, fields, at)
      : { value: this.#nested(at, () => this.message(type, fields.value, join(at, "value"))) };
    return { "@type": url as string, ...(packed as JsonObject) };
  }

  /** Reads the content of a `Struct`, a `Value` or a `ListValue`. Its keys are kept as they are. */
  #freeForm(value: unknown, at: string): JsonValue {
    if (value === null || typeof value === "boolean") return value;
    if (typeof value === "string") return this.#checked(readString(value), at);
    if (Array.isArray(value))
      return this.#list(value, at, (item, itemAt) => this.#freeForm(item, itemAt));
    if (numberTextOf(value) !== undefined)
      return this.#checked(readScalar(ScalarType.DOUBLE, value), at);
    if (value === undefined) return this.fail(at, "is required");
    return this.#object(value, at, (key, item, into) => {
      const itemAt = join(at, forMessage(key));
      if (!key.isWellFormed()) this.fail(itemAt, "has a lone surrogate in its key");
      into[key] = this.#freeForm(item, itemAt);
    });
  }

  #list(value: unknown, at: string, read: (item: unknown, at: string) => JsonValue): JsonValue {
    if (!Array.isArray(value)) return this.fail(at, "must be a list");
    return this.#nested(at, () => value.map((item, index) => read(item, `${at}[${index}]`)));
  }

  #object(
    value: unknown,
    at: string,
    read: (key: string, item: unknown, into: JsonObject) => void,
  ): JsonValue {
    if (!isJsonObject(value)) return this.fail(at, "must be an object");
    return this.#nested(at, () => {
      const into = emptyObject();
      for (const key of Object.keys(value)) read(key, value[key], into);
      return into;
    });
  }

  #nested(at: string, read: () => JsonValue): JsonValue {
    if (this.#depth === MAX_DEPTH) return this.fail(at, `is nested over ${MAX_DEPTH} levels deep`);
    this.#depth += 1;
    const result = read();
    this.#depth -= 1;
    return result;
  }

  #checked(result: JsonValue | InvalidValue, at: string): JsonValue {
    return result instanceof InvalidValue ? this.fail(at, result.message) : result;
  }
}

/**
 * Whether the JSON sets a field. Null means unset, except for the types `Value` and `NullValue`.
 */
export function isSet(json: JsonObject, field: DescField): boolean {
  if (json[field.name] !== null) return field.name in json;
  return /^google\.protobuf\.(Null)?Value$/.test((field.message ?? field.enum)?.typeName ?? "");
}

export function entryAt(mapAt: string, key: string): string {
  return `${mapAt}[${JSON.stringify(forMessage(key))}]`;
}

function join(at: string, name: string): string {
  return at === "" ? name : `${at}.${name}`;
}

function forMessage(key: string): string {
  return key.slice(0, 100).toWellFormed();
}
