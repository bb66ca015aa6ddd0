import { create, toBinary } from "@bufbuild/protobuf";
import { type FileDescriptorProto, FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";

const EMBEDDED_DESCRIPTOR = /(?<=\bfileDesc\(")[\w+/=]*(?=")/;

/**
 * Puts a proto's comments back into the descriptor that its generated code embeds, where OpenAPI and
 * reflection find them. Two encoded messages in a row decode as one, so they are simply appended.
 */
export function withComments(code: string, { name, sourceCodeInfo }: FileDescriptorProto): string {
  if (/^(google|buf\/validate)\//.test(name)) return code;
  const location = (sourceCodeInfo?.location ?? [])
    .filter(({ leadingComments, trailingComments }) => leadingComments || trailingComments)
    .map(({ path, span, leadingComments, trailingComments }) => ({
      path,
      span,
      leadingComments: leadingComments || trailingComments,
    }));
  const comments = toBinary(
    FileDescriptorProtoSchema,
    create(FileDescriptorProtoSchema, { sourceCodeInfo: { location } }),
  );
  return code.replace(EMBEDDED_DESCRIPTOR, (encoded) =>
    Buffer.concat([Buffer.from(encoded, "base64"), comments]).toString("base64"),
  );
}
