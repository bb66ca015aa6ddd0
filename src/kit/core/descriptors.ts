import { createRegistry, type DescFile, type DescService, type Registry } from "@bufbuild/protobuf";
import * as wkt from "@bufbuild/protobuf/wkt";

export const WELL_KNOWN_FILES: readonly DescFile[] = [
  wkt.file_google_protobuf_any,
  wkt.file_google_protobuf_duration,
  wkt.file_google_protobuf_empty,
  wkt.file_google_protobuf_field_mask,
  wkt.file_google_protobuf_struct,
  wkt.file_google_protobuf_timestamp,
  wkt.file_google_protobuf_wrappers,
];

/** Returns these files, followed by all that they import, without duplicates. */
export function withImports(files: readonly DescFile[]): DescFile[] {
  const found = new Set(files);
  for (const file of found) for (const imported of file.dependencies) found.add(imported);
  return [...found];
}

const registries = new WeakMap<DescFile, Registry>();

/** The types that an `Any` of this service can hold in JSON: those of its file and its imports. */
export function typesOf({ file }: DescService): Registry {
  const registry =
    registries.get(file) ?? createRegistry(...withImports([...WELL_KNOWN_FILES, file]));
  registries.set(file, registry);
  return registry;
}
