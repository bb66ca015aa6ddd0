// Regenerates src/gen from proto/. Run through `npm run generate`, which puts buf on the path.
import { execFileSync, spawnSync } from "node:child_process";
import { rmSync } from "node:fs";

const buf = (...args) =>
  execFileSync("buf", args, {
    stdio: ["ignore", "pipe", "inherit"],
    shell: process.platform === "win32",
  });

// The build may report types that only the new code will mend. It writes its files all the same.
spawnSync(process.execPath, ["scripts/build.mjs", "--if-stale"]);
const { keepComments } = await import("../dist/cli/generate/keep-comments.js");

const descriptorSet = buf("build", "--as-file-descriptor-set", "-o", "-");
rmSync("src/gen", { recursive: true, force: true });
buf("generate");
await keepComments("src/gen", descriptorSet);
