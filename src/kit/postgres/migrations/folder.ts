import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { causeOf, StartupError } from "../../core/errors.js";
import { type Step, stepsOf } from "./steps.js";

/** A service's migrations. Each name has its own history, so services may share a database. */
export interface Schema {
  readonly name: string;
  /** Undefined for a service that has only the kit's tables. */
  readonly folder: URL | undefined;
  /** The migrations of the kit's own tables. They run first, and share the service's history. */
  readonly builtIn?: readonly { readonly file: string; readonly sql: string }[];
}

/**
 * The steps of all files, in name order. A file of the same name in `replacements/` runs in place
 * of the original, so a released file can stay as it is.
 */
export function readSteps(schema: Schema): Step[] {
  const builtIn = (schema.builtIn ?? []).flatMap(({ file, sql }) =>
    stepsOf(file, sql, checksumOf(sql)),
  );
  if (schema.folder === undefined) return builtIn;
  const folder = fileURLToPath(schema.folder);
  const files = explained(`the migrations folder of ${schema.name} cannot be read`, () =>
    readdirSync(folder).filter((name) => name.endsWith(".sql")),
  );
  if (files.length === 0) {
    throw new StartupError(`the migrations folder of ${schema.name} has no .sql file: ${folder}`);
  }
  const own = files.sort().flatMap((file) =>
    explained(`migration ${schema.name}/${file} cannot be read`, () => {
      const replacement = join(folder, "replacements", file);
      const original = readText(join(folder, file));
      const text = existsSync(replacement) ? readText(replacement) : original;
      // The checksum is the original's, because adding a replacement is not an edit.
      return stepsOf(file, text, checksumOf(original));
    }),
  );
  return [...builtIn, ...own];
}

/** Ignores line endings, so that a checkout on Windows has the same checksum. */
function checksumOf(text: string): string {
  return createHash("sha256").update(text.replaceAll("\r\n", "\n")).digest("hex");
}

function readText(path: string): string {
  return readFileSync(path, "utf8").replace(/^\uFEFF/, "");
}

function explained<Result>(problem: string, read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    throw new StartupError(`${problem}: ${causeOf(error)}`);
  }
}
