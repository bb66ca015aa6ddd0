import { execFileSync } from "node:child_process";
import { cpSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { scratchFolder } from "./process.js";

const IMPORTS = [
  ...["annotations", "field_behavior"].map((name) => `google/api/${name}`),
  ...["any", "duration", "empty", "field_mask", "struct", "timestamp", "wrappers"].map(
    (name) => `google/protobuf/${name}`,
  ),
  "twotier/v1/options",
];

/** Compiles declarations as the package `lab.v1`, with the usual imports and their comments. */
export function compileProto(declarations: string, syntax = "proto3") {
  const folder = scratchFolder();
  try {
    for (const source of ["proto", "dist/protos"]) cpSync(source, folder, { recursive: true });
    const imports = IMPORTS.map((name) => `import "${name}.proto";`).join("\n");
    const file = join(folder, "lab.proto");
    writeFileSync(file, `syntax = "${syntax}";\npackage lab.v1;\n${imports}\n${declarations}`);
    const args = ["build", folder, "--path", file, "--as-file-descriptor-set", "-o", "-"];
    const bytes = execFileSync("node_modules/.bin/buf", args, { maxBuffer: 2 ** 26 });
    return createFileRegistry(fromBinary(FileDescriptorSetSchema, bytes));
  } finally {
    rmSync(folder, { recursive: true });
  }
}
