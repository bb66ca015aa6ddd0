import { existsSync, readdirSync } from "node:fs";
import { createRequire } from "node:module";
import { join, relative, resolve as resolvePath } from "node:path";
import { pathToFileURL } from "node:url";
import { StartupError } from "../kit/core/errors.js";
import type { ServiceDefinition } from "../kit/index.js";
import { mapStackTraces } from "../local/stack-traces.js";

/** Loads every service of a project's folder, or the one in a file or an installed package. */
export async function loadServices(given: string): Promise<ServiceDefinition[]> {
  return Promise.all(modulesOf(given).map((file) => importService(file, given)));
}

/** Loads one service. If the project has several, the error says how to name one. */
export async function loadService(given: string): Promise<ServiceDefinition> {
  const files = modulesOf(given);
  if (files.length === 1) return importService(files[0] as string, given);
  const folders = files.map((file) => relative(".", join(file, "..")));
  throw new StartupError(`${given} has several services; give one of ${folders.join(", ")}`);
}

/**
 * Returns the compiled file of each service in `given`. A project has either one service, in
 * src/service.ts, or one in each src/NAME/service.ts.
 */
export function modulesOf(given: string): string[] {
  const has = (...path: string[]): boolean => existsSync(join(given, ...path));
  // tsc never deletes the output of a file that was moved or removed.
  const isCurrent = (name: string): boolean =>
    has("dist", name, "service.js") && (!has("src") || has("src", name, "service.ts"));
  const names = has("dist/") ? readdirSync(join(given, "dist")).filter(isCurrent) : [];
  if (has("dist/service.js") && (isCurrent(".") || names.length === 0))
    return [resolvePath(given, "dist/service.js")];

  const { resolve } = createRequire(join(process.cwd(), "module.js"));
  const isPath = existsSync(given) && !/^(\.{1,2}[/\\]|[/\\]|\w:)/.test(given);
  try {
    return [resolve(isPath ? `./${given}` : given)];
  } catch {
    if (names.length > 0)
      return names.map((name) => resolvePath(given, "dist", name, "service.js"));
    if (has("service.js")) return [resolvePath(given, "service.js")];
    throw new StartupError(
      `${given} was not found; build it, and give its folder or its dist/service.js`,
    );
  }
}

async function importService(file: string, given: string): Promise<ServiceDefinition> {
  mapStackTraces();
  const loaded = await import(pathToFileURL(file).href).catch((error) => {
    if (!/^ERR_(UNKNOWN_FILE_EXTENSION|MODULE_NOT_FOUND)$/.test(error?.code)) throw error;
    const advice = /\.[cm]?ts$/.test(given) ? "; compile it, and give the .js file" : "";
    throw new StartupError(`${given} cannot be loaded: ${error.message}${advice}`);
  });
  const definition: Partial<ServiceDefinition> | undefined = loaded.default;
  if (definition?.service?.kind !== "service" || typeof definition.create !== "function") {
    throw new StartupError(
      `${relative(".", file)} is no service: its default export must come from defineService`,
    );
  }
  return definition as ServiceDefinition;
}
