import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const require = createRequire(import.meta.url);

/** The path of a file in an installed package. */
export function fileOf(packageName, path) {
  return join(dirname(require.resolve(`${packageName}/package.json`)), path);
}

/** Compiles the proto and its imports to a descriptor set, with the routes and comments in it. */
export function compileProto() {
  // buf has no include path: all that it compiles must lie under one folder.
  const folder = mkdtempSync(join(tmpdir(), "payments-"));
  try {
    cpSync(fileURLToPath(new URL("../proto", import.meta.url)), folder, { recursive: true });
    for (const path of ["google/api/annotations.proto", "google/api/http.proto"])
      cpSync(fileOf("google-proto-files", path), join(folder, path));
    const args = ["build", folder, "--as-file-descriptor-set", "-o", "-"];
    return execFileSync(fileOf("@bufbuild/buf", "bin/buf"), args);
  } finally {
    rmSync(folder, { recursive: true });
  }
}
