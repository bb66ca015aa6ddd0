import { mkdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { twotier } from "../cli/command.js";
import { testFolder } from "../local/stack.js";
import { CLI } from "../support/process.js";

/** Links stand in for the install, which new-project.test.ts runs for real. */
export function linkDependencies(cwd: string) {
  mkdirSync(join(cwd, "node_modules/.bin"), { recursive: true });
  for (const name of ["@bufbuild", "@types", "typescript", "vitest", ".bin/tsc", ".bin/vitest"])
    symlinkSync(resolve("node_modules", name), join(cwd, "node_modules", name));
  symlinkSync(resolve("."), join(cwd, "node_modules/twotier"));
  symlinkSync(CLI, join(cwd, "node_modules/.bin/twotier"));
  writeFileSync(join(cwd, "node_modules/.package-lock.json"), "{}");
  return cwd;
}

export function newProject(name: string) {
  const folder = testFolder();
  twotier(folder, "new", name);
  return linkDependencies(join(folder, name));
}

/** Edits a project's files as many editors do: by writing a new file and renaming it over the old. */
export function editorIn(cwd: string) {
  function write(file: string, text: string) {
    mkdirSync(dirname(join(cwd, file)), { recursive: true });
    writeFileSync(join(cwd, `${file}~`), text);
    renameSync(join(cwd, `${file}~`), join(cwd, file));
  }
  function replace(file: string, old: string, text: string) {
    const before = readFileSync(join(cwd, file), "utf8");
    if (!before.includes(old)) throw new Error(`${file} has no ${old}`);
    write(
      file,
      before.replace(old, () => text),
    );
  }
  return { write, replace };
}
