import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { causeOf } from "../../../kit/core/errors.js";
import { BadSchema, checkLimit, type Limit } from "./limits.js";

const DECLARATIONS = "messages, fields and enum values";
const LIMIT_OF_TYPE: Readonly<Record<string, Limit>> = {
  "google.protobuf.DescriptorProto": DECLARATIONS,
  "google.protobuf.FieldDescriptorProto": DECLARATIONS,
  "google.protobuf.EnumDescriptorProto": DECLARATIONS,
  "google.protobuf.EnumValueDescriptorProto": DECLARATIONS,
  "google.protobuf.MethodDescriptorProto": "methods",
};

/**
 * Returns a function that counts the parts of encoded messages, and throws when a total passes its
 * limit. Two bytes on the wire can decode to an object of hundreds of bytes, so this must run
 * before decoding.
 */
export function createCounter(): (type: DescMessage, bytes: Uint8Array) => void {
  const counts = new Map<Limit, number>();
  function add(limit: Limit): void {
    const count = (counts.get(limit) ?? 0) + 1;
    checkLimit(limit, count);
    counts.set(limit, count);
  }

  function walk(type: DescMessage, reader: BinaryReader, end: number, depth: number): void {
    checkLimit("levels of nested declarations", depth);
    while (reader.pos < end) {
      const [number, wireType] = reader.tag();
      const field = type.fields.find((one) => one.number === number);
      if (becomesObject(field))
        add(LIMIT_OF_TYPE[field?.message?.typeName ?? ""] ?? "options, comments and other parts");
      // The decoder ignores the wire type of a known field, and would read what we had skipped.
      if (field !== undefined && !fits(field, wireType))
        throw new Error(`${field.name} is malformed`);
      if (field?.message === undefined) reader.skip(wireType, number);
      else {
        const length = reader.uint32();
        const isNested = field.message.name === "DescriptorProto";
        walk(field.message, reader, reader.pos + length, isNested ? depth + 1 : depth);
      }
    }
  }

  return (type, bytes) => {
    try {
      walk(type, new BinaryReader(bytes), bytes.length, 0);
    } catch (error) {
      if (error instanceof BadSchema) throw error;
      throw new BadSchema(`a ${type.name} does not decode: ${causeOf(error)}`);
    }
  };
}

/** The decoder makes an object of each unknown field or enum value, and of each item in a list. */
function becomesObject(field: DescField | undefined): boolean {
  if (field === undefined || field.enum !== undefined) return true;
  return field.fieldKind === "list" && !field.packed;
}

/** Covers the field types that descriptors and reflection's answers have. */
function fits({ fieldKind, message, scalar }: DescField, wireType: WireType): boolean {
  if (scalar === ScalarType.DOUBLE) return wireType === WireType.Bit64;
  const hasLength = wireType === WireType.LengthDelimited;
  if (message !== undefined || scalar === ScalarType.STRING || scalar === ScalarType.BYTES)
    return hasLength;
  return wireType === WireType.Varint || (hasLength && fieldKind === "list");
}
