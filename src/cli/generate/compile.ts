import { copyFileSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { fromBinary } from "@bufbuild/protobuf";
import { type FileDescriptorProto, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { causeOf, StartupError } from "../../kit/core/errors.js";
import { startBuf } from "./programs.js";

/** The third-party protos that the build collects, and twotier's own. */
const SHIPPED_FOLDERS = ["../../../dist/protos", "../../../proto"].map((path) =>
  fileURLToPath(new URL(path, import.meta.url)),
);

/** Maps each file's import name to its path. */
type Sources = Map<string, string>;

/**
 * Compiles a folder's protos, and returns them with all that they import. An import is looked for in
 * the folder, then in the modules and dependencies of the project's buf.yaml, then in our package.
 */
export async function compile(protoFolder: string): Promise<FileDescriptorProto[]> {
  const own = filesIn(protoFolder, ".proto");
  const sources: Sources = new Map([
    ...SHIPPED_FOLDERS.flatMap((folder) => [...filesIn(folder, ".proto")]),
    ...(await bufDependenciesOf(protoFolder)),
    ...own,
  ]);

  // buf has no include path, so every file that it may need is copied into one folder.
  const workspace = mkdtempSync(join(tmpdir(), "twotier-generate-"));
  try {
    for (const [name, source] of sources) {
      mkdirSync(dirname(join(workspace, name)), { recursive: true });
      copyFileSync(source, join(workspace, name));
    }
    const paths = [...own.keys()].map((name) => `--path=${name}`);
    const args = ["build", "--config", '{"version":"v2"}', "--as-file-descriptor-set", "-o", "-"];
    const set = await startBuf([...args, ...paths], workspace).output.catch((error: Error) => {
      const inProject = (name: string): string => sources.get(name) ?? name;
      throw new StartupError(error.message.replace(/^.+?\.proto(?=:)/gm, inProject));
    });
    return fromBinary(FileDescriptorSetSchema, set).file;
  } finally {
    rmSync(workspace, { recursive: true, force: true });
  }
}

/** buf lists the files of other modules without compiling them, from its cache if they are there. */
async function bufDependenciesOf(protoFolder: string): Promise<Sources> {
  const hasConfiguration = [protoFolder, dirname(protoFolder), "."].some((folder) =>
    ["buf.yaml", "buf.work.yaml"].some((name) => existsSync(join(folder, name))),
  );
  const sources: Sources = new Map();
  if (!hasConfiguration) return sources;
  try {
    const args = ["ls-files", protoFolder, "--include-importable", "--format", "json"];
    for (const line of `${await startBuf(args).output}`.trim().split("\n")) {
      const file = JSON.parse(line) as { path: string; import_path: string; is_import: boolean };
      if (file.is_import && !isWellKnown(file.import_path))
        sources.set(file.import_path, file.path);
    }
  } catch (error) {
    // The protos in our package are often enough, so a machine that is offline can still build.
    console.error(`twotier: generating without the dependencies in buf.yaml: ${causeOf(error)}`);
  }
  return sources;
}

/** buf has these built in, and @bufbuild/protobuf has their code. */
export function isWellKnown(name: string): boolean {
  return name.startsWith("google/protobuf/");
}

/** Lists files recursively. Each key is the path within the folder, with forward slashes. */
export function filesIn(folder: string, ending: string): Sources {
  const names = existsSync(folder) ? (readdirSync(folder, { recursive: true }) as string[]) : [];
  return new Map(
    names
      .filter((name) => name.endsWith(ending))
      .map((name) => [name.replaceAll(sep, "/"), join(folder, name)]),
  );
}
