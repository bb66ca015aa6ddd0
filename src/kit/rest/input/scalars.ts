import { type DescEnum, type JsonValue, ScalarType } from "@bufbuild/protobuf";
import { is64Bit, numberTextOf } from "../../core/json-numbers.js";
import { keyOf } from "../routes/fields.js";

/** What is wrong with a value, to follow its field's name in a sentence. */
export class Wrong {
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

/** A scalar as protobuf's JSON has it, or what is wrong with it. A number may come as a string. */
export function readScalar(type: ScalarType, value: unknown): JsonValue | Wrong {
  switch (type) {
    case ScalarType.STRING:
      return readString(value);
    case ScalarType.BOOL:
      return typeof value === "boolean" ? value : new Wrong("must be true or false");
    case ScalarType.BYTES:
      return typeof value === "string" && isBase64(value) ? value : new Wrong("must be base64");
    case ScalarType.DOUBLE:
    case ScalarType.FLOAT:
      return readFloat(value, type === ScalarType.FLOAT);
    default: {
      const whole = readWhole(value, ranges[type] as Range);
      if (whole instanceof Wrong) return whole;
      return is64Bit(type) ? `${whole}` : Number(whole);
    }
  }
}

export function readString(value: unknown): string | Wrong {
  if (typeof value !== "string") return new Wrong("must be a string");
  // The gateway's RPC hop would turn a lone surrogate into U+FFFD.
  return value.isWellFormed() ? value : new Wrong("must not contain a lone surrogate");
}

/** An enum by its number, its name or its short word, in any case. */
export function readEnum(type: DescEnum, value: unknown, isCompact: boolean): number | Wrong {
  const named = typeof value === "string" ? enumSpelled(type, value) : undefined;
  if (named !== undefined) return named;
  const number = readWhole(value, INT32);
  if (!(number instanceof Wrong) && (type.open || Number(number) in type.value))
    return Number(number);
  const names = [...enumNames(type, isCompact).values()].slice(0, 20);
  return new Wrong(`must be one of ${names.join(", ")}`);
}

const enumSpellings = new WeakMap<DescEnum, Map<string, number>>();

/** An exact name wins, and then the first value that is spelled alike. */
function enumSpelled(type: DescEnum, spelling: string): number | undefined {
  let known = enumSpellings.get(type);
  if (known === undefined) {
    known = new Map();
    for (const { name, localName, number } of type.values.toReversed())
      known.set(keyOf(localName), number).set(keyOf(name), number);
    for (const { name, number } of type.values) known.set(name, number);
    enumSpellings.set(type, known);
  }
  return known.get(spelling) ?? known.get(keyOf(spelling));
}

/** An enum's values as REST spells them. In the compact form, `EVENT_TYPE_CREATED` is `created`. */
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

/** Works on the digits, so that nothing is rounded: `1e3` and `7.0` are whole, `1.0000000000000001` is not. */
function readWhole(value: unknown, [least, most]: Range): bigint | Wrong {
  const [, sign, integer, fraction = "", exponent = "0"] = decimalOf(value) ?? [];
  if (integer === undefined) return new Wrong("must be a whole number");
  const digits = BigInt(`${sign}${integer}${fraction}`);
  const shift = Number(exponent) - fraction.length;
  const scale = 10n ** BigInt(Math.min(Math.abs(shift), MAX_NUMBER_LENGTH));
  if (shift < 0 && digits % scale !== 0n) return new Wrong("must be a whole number");
  const whole = shift < 0 ? digits / scale : digits * scale;
  return whole >= least && whole <= most ? whole : new Wrong(`must be from ${least} to ${most}`);
}

function readFloat(value: unknown, isSingle: boolean): JsonValue | Wrong {
  if (value === "NaN" || value === "Infinity" || value === "-Infinity") return value;
  const text = decimalOf(value)?.[0];
  if (text === undefined) return new Wrong("must be a number");
  // Rounded here as the wire would, so that a service gets the same with or without a gateway.
  const number = isSingle ? Math.fround(Number(text)) : Number(text);
  return Number.isFinite(number) ? number : new Wrong("is too large");
}

function isBase64(text: string): boolean {
  if (!BASE64.test(text)) return false;
  return text.endsWith("=") ? text.length % 4 === 0 : text.length % 4 !== 1;
}
