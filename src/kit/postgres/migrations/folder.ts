import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { causeOf, StartupError } from "../../core/errors.js";
import { type Step, stepsOf } from "./steps.js";

/** A service's migrations. Each name has its own history, so services may share a database. */
export interface Schema {
  readonly name: string;
  readonly folder: URL;
}

/**
 * The steps of all files, in name order. A file of the same name in `replacements/` runs in place
 * of the original, so a released file can stay as it is.
 */
export function readSteps(schema: Schema): Step[] {
  const folder = fileURLToPath(schema.folder);
  const files = explained(`the migrations folder of ${schema.name} cannot be read`, () =>
    readdirSync(folder).filter((name) => name.endsWith(".sql")),
  );
  if (files.length === 0) {
    throw new StartupError(`the migrations folder of ${schema.name} has no .sql file: ${folder}`);
  }
  return files.sort().flatMap((file) =>
    explained(`migration ${schema.name}/${file} cannot be read`, () => {
      const replacement = join(folder, "replacements", file);
      const text = readFileSync(existsSync(replacement) ? replacement : join(folder, file), "utf8");
      return stepsOf(file, text.replace(/^\uFEFF/, ""));
    }),
  );
}

function explained<Result>(problem: string, read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    throw new StartupError(`${problem}: ${causeOf(error)}`);
  }
}
