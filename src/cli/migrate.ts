import type { Command } from "commander";
import { keysSchema } from "../gateway/keys/schema.js";
import { StartupError } from "../kit/core/errors.js";
import type { Schema } from "../kit/postgres/migrator.js";
import { withLocalDatabase } from "../local/admin.js";
import { optionsFromEnvironment } from "./environment.js";
import { loadService } from "./load-module.js";
import { builtIn } from "./services.js";

const OWN_NAMES = [...Object.keys(builtIn), keysSchema.name];

export function addMigrateCommand(program: Command): void {
  program
    .command("migrate")
    .description("apply migrations to DATABASE_URL or the embedded database")
    .argument("[services...]", `modules, or any of ${OWN_NAMES.join(", ")}; default those three`)
    .action(async (names: string[]) => {
      const schemas = await Promise.all((names.length > 0 ? names : OWN_NAMES).map(schemasOf));
      const options = await optionsFromEnvironment(2);
      const applied = await withLocalDatabase(options, schemas.flat(), async (_, files) => files);
      console.log(applied.map((name) => `applied ${name}`).join("\n") || "up to date");
    });
}

async function schemasOf(given: string): Promise<Schema[]> {
  const own = given.toLowerCase();
  if (own === keysSchema.name) return [keysSchema];
  const { name, migrations } = Object.hasOwn(builtIn, own)
    ? await builtIn[own as keyof typeof builtIn]()
    : await loadService(given).catch((error) => {
        if (!(error instanceof StartupError)) throw error;
        const takes = `one of ${OWN_NAMES.join(", ")}, or a module`;
        throw new StartupError(`migrate takes ${takes} (${error.message})`);
      });
  return migrations === undefined ? [] : [{ name, folder: migrations }];
}
