import { type DescEnum, type JsonValue, ScalarType } from "@bufbuild/protobuf";
import { is64Bit, numberTextOf } from "../../core/json-numbers.js";
import { normalizeName } from "../routes/fields.js";

/**
 * The reason why a value is invalid. The message follows the field's name, as in "must be a
 * string".
 */
export class InvalidValue {
  constructor(readonly message: string) {}
}

type Range = readonly [least: bigint, most: bigint];
const signed = (bits: bigint): Range => [-(1n << (bits - 1n)), (1n << (bits - 1n)) - 1n];
const unsigned = (bits: bigint): Range => [0n, (1n << bits) - 1n];
const INT32 = signed(32n);
const ranges: Readonly<Partial<Record<ScalarType, Range>>> = {
  [ScalarType.INT32]: INT32,
  [ScalarType.SINT32]: INT32,
  [ScalarType.SFIXED32]: INT32,
  [ScalarType.UINT32]: unsigned(32n),
  [ScalarType.FIXED32]: unsigned(32n),
  [ScalarType.INT64]: signed(64n),
  [ScalarType.SINT64]: signed(64n),
  [ScalarType.SFIXED64]: signed(64n),
  [ScalarType.UINT64]: unsigned(64n),
  [ScalarType.FIXED64]: unsigned(64n),
};

const DECIMAL = /^(-?)(\d+)(?:\.(\d+))?(?:[eE]([-+]?\d+))?$/;
const MAX_NUMBER_LENGTH = 400;
const BASE64 = /^[\w+/-]*={0,2}$/;

/**
 * Returns a scalar in the form that protobuf's JSON uses, or the reason why it is invalid. A number
 * may be given as a string.
 */
export function readScalar(type: ScalarType, value: unknown): JsonValue | InvalidValue {
  switch (type) {
    case ScalarType.STRING:
      return readString(value);
    case ScalarType.BOOL:
      return typeof value === "boolean" ? value : new InvalidValue("must be true or false");
    case ScalarType.BYTES:
      return typeof value === "string" && isBase64(value)
        ? value
        : new InvalidValue("must be base64");
    case ScalarType.DOUBLE:
    case ScalarType.FLOAT:
      return readFloat(value, type === ScalarType.FLOAT);
    default: {
      const whole = readWhole(value, ranges[type] as Range);
      if (whole instanceof InvalidValue) return whole;
      return is64Bit(type) ? `${whole}` : Number(whole);
    }
  }
}

export function readString(value: unknown): string | InvalidValue {
  if (typeof value !== "string") return new InvalidValue("must be a string");
  // The gateway's RPC hop would turn a lone surrogate into U+FFFD.
  return value.isWellFormed() ? value : new InvalidValue("must not contain a lone surrogate");
}

/**
 * Reads an enum value from its number, its name, or its name without the prefix, in any letter
 * case.
 */
export function readEnum(
  type: DescEnum,
  value: unknown,
  isCompact: boolean,
): number | InvalidValue {
  const named = typeof value === "string" ? enumSpelled(type, value) : undefined;
  if (named !== undefined) return named;
  const number = readWhole(value, INT32);
  if (!(number instanceof InvalidValue) && (type.open || Number(number) in type.value))
    return Number(number);
  const names = [...enumNames(type, isCompact).values()].slice(0, 20);
  return new InvalidValue(`must be one of ${names.join(", ")}`);
}

const enumSpellings = new WeakMap<DescEnum, Map<string, number>>();

/**
 * Looks up an enum value. An exact name has priority. Otherwise the first value with the same
 * normalized name is used.
 */
function enumSpelled(type: DescEnum, spelling: string): number | undefined {
  let known = enumSpellings.get(type);
  if (known === undefined) {
    known = new Map();
    for (const { name, localName, number } of type.values.toReversed())
      known.set(normalizeName(localName), number).set(normalizeName(name), number);
    for (const { name, number } of type.values) known.set(name, number);
    enumSpellings.set(type, known);
  }
  return known.get(spelling) ?? known.get(normalizeName(spelling));
}

/**
 * Returns the names that REST uses for an enum's values. In the compact form, `EVENT_TYPE_CREATED`
 * is `created`.
 */
export function enumNames(type: DescEnum, isCompact: boolean): Map<number, string> {
  const names = new Map<number, string>();
  for (const { number, name, localName } of type.values) {
    if (!names.has(number)) names.set(number, isCompact ? localName.toLowerCase() : name);
  }
  return names;
}

function decimalOf(value: unknown): RegExpExecArray | null {
  const text = typeof value === "string" ? value : (numberTextOf(value) ?? "");
  return text.length > MAX_NUMBER_LENGTH ? null : DECIMAL.exec(text);
}

/**
 * Reads an integer from its digits, so that nothing is rounded. `1e3` and `7.0` are accepted, and
 * `1.0000000000000001` is not.
 */
function readWhole(value: unknown, [least, most]: Range): bigint | InvalidValue {
  const [, sign, integer, fraction = "", exponent = "0"] = decimalOf(value) ?? [];
  if (integer === undefined) return new InvalidValue("must be a whole number");
  const digits = BigInt(`${sign}${integer}${fraction}`);
  const shift = Number(exponent) - fraction.length;
  const scale = 10n ** BigInt(Math.min(Math.abs(shift), MAX_NUMBER_LENGTH));
  if (shift < 0 && digits % scale !== 0n) return new InvalidValue("must be a whole number");
  const whole = shift < 0 ? digits / scale : digits * scale;
  return whole >= least && whole <= most
    ? whole
    : new InvalidValue(`must be from ${least} to ${most}`);
}

function readFloat(value: unknown, isSingle: boolean): JsonValue | InvalidValue {
  if (value === "NaN" || value === "Infinity" || value === "-Infinity") return value;
  const text = decimalOf(value)?.[0];
  if (text === undefined) return new InvalidValue("must be a number");
  // A float is rounded to 32 bits here, so that a service gets the same value with or without a
  // gateway.
  const number = isSingle ? Math.fround(Number(text)) : Number(text);
  return Number.isFinite(number) ? number : new InvalidValue("is too large");
}

function isBase64(text: string): boolean {
  if (!BASE64.test(text)) return false;
  return text.endsWith("=") ? text.length % 4 === 0 : text.length % 4 !== 1;
}
