// Regenerates src/gen from proto/. Run through `npm run generate`, which puts buf on the path.
import { execFileSync, spawnSync } from "node:child_process";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";

const buf = (...args) =>
  execFileSync("buf", args, {
    stdio: ["ignore", "pipe", "inherit"],
    shell: process.platform === "win32",
  });

// The build may report type errors that only the regenerated code fixes. It still writes its files.
spawnSync(process.execPath, ["scripts/build.mjs", "--if-stale"]);
const { withComments } = await import("../dist/cli/generate/keep-comments.js");

const descriptorSet = buf("build", "--as-file-descriptor-set", "-o", "-");
rmSync("src/gen", { recursive: true, force: true });
buf("generate");
for (const proto of fromBinary(FileDescriptorSetSchema, descriptorSet).file) {
  if (proto.name.startsWith("google/")) continue;
  const file = `src/gen/${proto.name.replace(/\.proto$/, "_pb.ts")}`;
  writeFileSync(file, withComments(readFileSync(file, "utf8"), proto));
}
