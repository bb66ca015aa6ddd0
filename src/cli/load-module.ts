import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { join, resolve as resolvePath } from "node:path";
import { pathToFileURL } from "node:url";
import { StartupError } from "../kit/core/errors.js";
import type { ServiceDefinition } from "../kit/index.js";

/** Loads a service from a file, an installed package, or a project's folder, which stands for its dist/service.js. */
export async function loadService(given: string): Promise<ServiceDefinition> {
  const loaded = await import(pathToFileURL(locate(given)).href).catch((error) => {
    if (!/^ERR_(UNKNOWN_FILE_EXTENSION|MODULE_NOT_FOUND)$/.test(error?.code)) throw error;
    const advice = /\.[cm]?ts$/.test(given) ? "; compile it, and give the .js file" : "";
    throw new StartupError(`${given} cannot be loaded: ${error.message}${advice}`);
  });
  const definition: Partial<ServiceDefinition> | undefined = loaded.default;
  if (definition?.service?.kind !== "service" || typeof definition.create !== "function") {
    throw new StartupError(
      `${given} is no service: its default export must come from defineService`,
    );
  }
  return definition as ServiceDefinition;
}

function locate(given: string): string {
  const { resolve } = createRequire(join(process.cwd(), "module.js"));
  const built = join(given, "dist/service.js");
  if (existsSync(built)) return resolvePath(built);
  const isPath = existsSync(given) && !/^(\.{1,2}[/\\]|[/\\]|\w:)/.test(given);
  try {
    return resolve(isPath ? `./${given}` : given);
  } catch {
    throw new StartupError(
      `${given} was not found; build it, and give its folder or its dist/service.js`,
    );
  }
}
