import { createHash } from "node:crypto";
import { type FSWatcher, readdirSync, readFileSync, statSync, watch } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";

// A name without an extension may be a new folder.
const WATCHED_NAME = /\.(ts|proto|sql)$|^\.env$|^(buf|tsconfig|package-lock)\.|^[^.]+$/;
const OWN_IMPORT = /\b(?:from|import|require)\s*\(?\s*["']([.#][^"']*)["']/g;

export function listFiles(folder: string, ending: string): string[] {
  const names =
    ignoringErrors(() => readdirSync(folder, { recursive: true, encoding: "utf8" })) ?? [];
  return names.filter((name) => name.endsWith(ending)).map((name) => join(folder, name));
}

/** Hashes names and contents, so that saving an unchanged file restarts nothing. */
export function hashFiles(files: Iterable<string>): string {
  const hash = createHash("sha256");
  for (const file of [...files].sort()) hash.update(`${file}\0${read(file)}\0`);
  return hash.digest("hex");
}

/** Returns a compiled module and the project's files that it imports, directly or through others. */
export function importedFiles(entry: string): Set<string> {
  const files = new Set([entry]);
  for (const file of files) {
    for (const [, specifier = ""] of read(file).matchAll(OWN_IMPORT)) {
      const imported = ignoringErrors(() => createRequire(file).resolve(specifier));
      if (imported !== undefined) files.add(imported);
    }
  }
  return files;
}

/**
 * Watches the current folder, and the given ones with their subfolders. A watch on a file would end
 * when an editor saves by renaming, so only folders are watched. Returns a function that stops it.
 */
export function watchFolders(trees: readonly string[], onChange: () => void): () => void {
  const isFolder = (path: string): boolean =>
    ignoringErrors(() => statSync(path).isDirectory()) ?? false;
  const paths = new Set([".", ...trees, ...trees.flatMap((tree) => listFiles(tree, ""))]);
  const watchers = [...paths].filter(isFolder).map(
    (folder): FSWatcher =>
      watch(folder, (_event, name) => {
        if (name === null || WATCHED_NAME.test(name)) onChange();
      }).on("error", onChange),
  );
  return () => {
    for (const watcher of watchers) watcher.close();
  };
}

function read(file: string): string {
  return ignoringErrors(() => readFileSync(file, "utf8")) ?? "";
}

/** A file may be missing for a moment while an editor replaces it. */
function ignoringErrors<Result>(operation: () => Result): Result | undefined {
  try {
    return operation();
  } catch {
    return undefined;
  }
}
