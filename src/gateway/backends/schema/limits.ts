import { fromBinary } from "@bufbuild/protobuf";
import {
  type DescriptorProto,
  type FileDescriptorProto,
  FileDescriptorProtoSchema,
} from "@bufbuild/protobuf/wkt";
import { causeOf } from "../../../kit/core/errors.js";

/** The reason why a back end's schema is rejected. The message is logged. */
export class BadSchema extends Error {}

/** A cause quotes the schema, so it is cut to this length for the log. */
export const MAX_CAUSE_LENGTH = 500;

/**
 * A schema is read on the thread that serves requests, and stays in memory. These limits keep one
 * back end's schema from slowing down requests to the others.
 */
export const LIMITS = {
  bytes: 4 * 1024 * 1024,
  files: 500,
  services: 100,
  methods: 1000,
  routes: 1000,
  "messages, fields and enum values": 50_000,
  "options, comments and other parts": 400_000,
  "fields in one message": 2000,
  "uses of fields": 100_000,
  "levels of nested declarations": 32,
  "characters in a full name": 500,
} as const;

export type Limit = keyof typeof LIMITS;

export function checkLimit(what: Limit, count: number): void {
  if (count > LIMITS[what]) throw new BadSchema(`it has over ${LIMITS[what]} ${what}`);
}

export function decodeFile(bytes: Uint8Array): FileDescriptorProto {
  try {
    return fromBinary(FileDescriptorProtoSchema, bytes);
  } catch (error) {
    throw new BadSchema(`a file descriptor does not decode: ${causeOf(error)}`);
  }
}

export function checkDeclarations(files: readonly FileDescriptorProto[]): void {
  function visit(holder: FileDescriptorProto | DescriptorProto, name: string): void {
    checkLimit("characters in a full name", name.length);
    checkLimit("fields in one message", "field" in holder ? holder.field.length : 0);
    for (const message of messagesIn(holder)) visit(message, `${name}.${message.name}`);
  }
  for (const file of files) visit(file, file.package);
}

export function messagesIn(holder: FileDescriptorProto | DescriptorProto): DescriptorProto[] {
  return "messageType" in holder ? holder.messageType : holder.nestedType;
}
