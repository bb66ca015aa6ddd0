import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { causeOf, type DomainError } from "../core/errors.js";
import { invalidBody } from "./body.js";
import { bodyTooLarge, SMALL_BODY_BYTES } from "./body-limit.js";

/*
 * An empty message takes two or three bytes to send and a few hundred to hold. So a large body is
 * counted before it is decoded, and may have only about as many values as fit in a small one.
 */

const MAX_VALUES = 500_000;
// Packed numbers are cheap to hold, so this many bytes of them count as one value.
const PACKED_BYTES_PER_VALUE = 16;

export function checkJsonValueCount(text: string): void {
  if (text.length <= SMALL_BODY_BYTES) return;
  let count = 0;
  let isInString = false;
  for (let index = 0; index < text.length; index++) {
    const character = text[index];
    if (character === '"') isInString = !isInString;
    else if (isInString) index += character === "\\" ? 1 : 0;
    else if (character === "," || character === "[" || character === "{") count += 1;
    if (count > MAX_VALUES) throw tooManyValues();
  }
}

export function checkBinaryValueCount(type: DescMessage, bytes: Uint8Array): void {
  if (bytes.length <= SMALL_BODY_BYTES) return;
  let count = 0;
  function walk(fields: readonly Field[], reader: BinaryReader): void {
    while (reader.pos < reader.len && count++ <= MAX_VALUES) {
      const [number, wireType] = reader.tag();
      const field = fields.find((one) => one.number === number);
      if (wireType === WireType.EndGroup) return;
      if (wireType === WireType.StartGroup) walk(fieldsIn(field), reader);
      else if (wireType !== WireType.LengthDelimited) reader.skip(wireType);
      else if (field?.message) walk(fieldsIn(field), new BinaryReader(reader.bytes()));
      else if (isNumberList(field)) count += reader.bytes().length / PACKED_BYTES_PER_VALUE;
      else reader.skip(wireType);
    }
  }
  try {
    walk(type.fields, new BinaryReader(bytes));
  } catch (error) {
    throw invalidBody(`is not a valid ${type.typeName}: ${causeOf(error)}`);
  }
  if (count > MAX_VALUES) throw tooManyValues();
}

type Field = Pick<DescField, "number" | "fieldKind" | "message" | "scalar">;

/** On the wire, each entry of a map is a message whose field 2 is the value. */
function fieldsIn(field: Field | undefined): readonly Field[] {
  if (field?.fieldKind !== "map") return field?.message?.fields ?? [];
  return [{ number: 2, fieldKind: "message", message: field.message, scalar: undefined }];
}

function isNumberList(field: Field | undefined): boolean {
  const isText = field?.scalar === ScalarType.STRING || field?.scalar === ScalarType.BYTES;
  return field?.fieldKind === "list" && !isText;
}

function tooManyValues(): DomainError {
  return bodyTooLarge(`the request body is over 1 MiB and has over ${MAX_VALUES} values`);
}
