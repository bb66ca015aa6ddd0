import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";

const EMBEDDED_DESCRIPTOR = /(?<=\bfileDesc\(")[\w+/=]*(?=")/;

/**
 * Puts the protos' comments back into the descriptors that generated files embed, where OpenAPI and
 * reflection find them. Two encoded messages in a row decode as one, so they are simply appended.
 */
export async function keepComments(folder: string, descriptorSet: Uint8Array): Promise<void> {
  for (const { name, sourceCodeInfo } of fromBinary(FileDescriptorSetSchema, descriptorSet).file) {
    if (name.startsWith("google/")) continue;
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
    const file = join(folder, name.replace(/\.proto$/, "_pb.ts"));
    const code = (await readFile(file, "utf8")).replace(EMBEDDED_DESCRIPTOR, (encoded) =>
      Buffer.concat([Buffer.from(encoded, "base64"), comments]).toString("base64"),
    );
    await writeFile(file, code);
  }
}
