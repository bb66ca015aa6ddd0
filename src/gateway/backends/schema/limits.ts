import { fromBinary } from "@bufbuild/protobuf";
import {
  type DescriptorProto,
  type FileDescriptorProto,
  FileDescriptorProtoSchema,
} from "@bufbuild/protobuf/wkt";
import { causeOf } from "../../../kit/core/errors.js";

/** Why a back end's schema is not served. The message goes to the log. */
export class BadSchema extends Error {}

/**
 * A schema is read on the thread that serves requests, and stays in memory. These keep one back end
 * from stalling the others.
 */
export const LIMITS = {
  bytes: 4 * 1024 * 1024,
  files: 500,
  services: 100,
  methods: 1000,
  routes: 1000,
  "messages, fields and enum values": 50_000,
  "fields in one message": 2000,
  "uses of fields": 100_000,
  "levels of nested declarations": 32,
  "characters in a full name": 500,
} as const;

export function checkLimit(what: keyof typeof LIMITS, count: number): void {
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
  let count = 0;
  function visit(holder: FileDescriptorProto | DescriptorProto, depth: number, name: string): void {
    checkLimit("characters in a full name", name.length);
    checkLimit("fields in one message", "field" in holder ? holder.field.length : 0);
    checkLimit("levels of nested declarations", depth);
    count += 1 + holder.extension.length + ("field" in holder ? holder.field.length : 0);
    for (const { value } of holder.enumType) count += 1 + value.length;
    checkLimit("messages, fields and enum values", count);
    for (const message of messagesIn(holder)) visit(message, depth + 1, `${name}.${message.name}`);
  }
  checkLimit("files", files.length);
  for (const file of files) visit(file, 0, file.package);
  const methods = files.flatMap((file) => file.service.flatMap((service) => service.method));
  checkLimit("methods", methods.length);
}

export function messagesIn(holder: FileDescriptorProto | DescriptorProto): DescriptorProto[] {
  return "messageType" in holder ? holder.messageType : holder.nestedType;
}
