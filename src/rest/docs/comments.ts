import { type DescField, type DescMessage, type DescMethod, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { descriptorSetBase64 } from "../../gen/descriptor-set.js";

/** A proto comment. By this project's convention it may end in `Example: …` and begin with `Required.` */
export interface Comment {
  readonly description: string;
  readonly example: string | undefined;
  readonly isRequired: boolean;
}

const { file: files } = fromBinary(
  FileDescriptorSetSchema,
  Buffer.from(descriptorSetBase64, "base64"),
);

export function commentOf(desc: DescMessage | DescField | DescMethod): Comment {
  const { name } = (desc.kind === "message" ? desc : desc.parent).file.proto;
  const path = `${sourcePathOf(desc)}`;
  const locations = files.find((file) => file.name === name)?.sourceCodeInfo?.location;
  const text = locations?.find((location) => `${location.path}` === path)?.leadingComments ?? "";
  const [description = "", example] = text
    .replace(/\s+/g, " ")
    .trim()
    .split(/ ?Example: /);
  return {
    description: description.replace(/^Required\. /, ""),
    example,
    isRequired: description.startsWith("Required."),
  };
}

/** The numbers are those of the fields in descriptor.proto that lead to the declaration. */
function sourcePathOf(desc: DescMessage | DescField | DescMethod): number[] {
  if (desc.kind === "field")
    return [...sourcePathOf(desc.parent), 2, desc.parent.fields.indexOf(desc)];
  if (desc.kind === "rpc")
    return [
      6,
      desc.parent.file.services.indexOf(desc.parent),
      2,
      desc.parent.methods.indexOf(desc),
    ];
  if (desc.parent === undefined) return [4, desc.file.messages.indexOf(desc)];
  return [...sourcePathOf(desc.parent), 3, desc.parent.proto.nestedType.indexOf(desc.proto)];
}
