import { ScalarType } from "@bufbuild/protobuf";

/* What both tiers need to read a 64-bit number from JSON exactly. */

/** Finds the numbers in valid JSON. It matches whole strings too, so that their digits are passed over. */
export const STRING_OR_NUMBER: RegExp = /"[^"\\]*(?:\\.[^"\\]*)*"|[-\d][-+\d.eE]*/g;

const LONG_TYPES = new Set<ScalarType | undefined>([
  ScalarType.INT64,
  ScalarType.UINT64,
  ScalarType.SINT64,
  ScalarType.FIXED64,
  ScalarType.SFIXED64,
]);

export function is64Bit(type: ScalarType | undefined): boolean {
  return LONG_TYPES.has(type);
}
