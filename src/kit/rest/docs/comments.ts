import type { DescField, DescFile, DescMessage, DescMethod } from "@bufbuild/protobuf";

type Commented = DescMessage | DescField | DescMethod;

/** A proto comment, which may end in `Example: …`. */
export interface Comment {
  readonly description: string;
  readonly example: string | undefined;
}

const commentsByFile = new WeakMap<DescFile, Map<string, string>>();

export function commentOf(desc: Commented): Comment {
  const { file } = desc.kind === "message" ? desc : desc.parent;
  if (!commentsByFile.has(file)) {
    const locations = file.proto.sourceCodeInfo?.location ?? [];
    commentsByFile.set(file, new Map(locations.map((one) => [`${one.path}`, one.leadingComments])));
  }
  const comment = commentsByFile.get(file)?.get(`${sourcePathOf(desc)}`) ?? "";
  const text = comment.replace(/\s+/g, " ").trim();
  const at = desc.kind === "field" ? text.indexOf("Example: ") : -1;
  if (at < 0) return { description: text, example: undefined };
  return { description: text.slice(0, at).trim(), example: text.slice(at + "Example: ".length) };
}

export function firstSentenceOf(desc: Commented): string {
  return commentOf(desc).description.split(/(?<=\.) /)[0] ?? "";
}

/**
 * Returns a declaration's path in SourceCodeInfo. The constants are field numbers in
 * descriptor.proto.
 */
function sourcePathOf(desc: Commented): number[] {
  if (desc.kind === "field")
    return [...sourcePathOf(desc.parent), 2, desc.parent.fields.indexOf(desc)];
  if (desc.kind === "rpc") {
    const { parent } = desc;
    return [6, parent.file.services.indexOf(parent), 2, parent.methods.indexOf(desc)];
  }
  if (desc.parent === undefined) return [4, desc.file.messages.indexOf(desc)];
  return [...sourcePathOf(desc.parent), 3, desc.parent.proto.nestedType.indexOf(desc.proto)];
}
