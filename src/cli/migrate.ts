import type { Command } from "commander";
import { keysSchema } from "../gateway/keys/schema.js";
import { schemaOf } from "../kit/app/schema.js";
import { StartupError } from "../kit/core/errors.js";
import { migrate, type Schema } from "../kit/postgres/migrator.js";
import { withLocalDatabase } from "../local/admin.js";
import { optionsFromEnvironment } from "./environment.js";
import { loadServices } from "./load-module.js";
import { builtIn } from "./services.js";

const OWN_NAMES = [...Object.keys(builtIn), keysSchema.name];

export function addMigrateCommand(program: Command): void {
  program
    .command("migrate")
    .description("apply migrations to DATABASE_URL or the embedded database")
    .argument("[services...]", `modules, or any of ${OWN_NAMES.join(", ")}; default those three`)
    .action(async (names: string[]) => {
      const given = names.length > 0 ? names : OWN_NAMES;
      const schemas = (await Promise.all(given.map(schemasOf))).flat();
      const options = await optionsFromEnvironment(2);
      const applied = await withLocalDatabase(options, schemas, async (database, files) => {
        // An earlier run may have timed out after it committed, so "up to date" waits for the standby.
        for (const schema of schemas) await migrate(database, schema, { waitForReplication: true });
        return files;
      });
      console.log(applied.map((name) => `applied ${name}`).join("\n") || "up to date");
    });
}

async function schemasOf(given: string): Promise<Schema[]> {
  const own = given.toLowerCase();
  if (own === keysSchema.name) return [keysSchema];
  const definitions = Object.hasOwn(builtIn, own)
    ? [await builtIn[own as keyof typeof builtIn]()]
    : await loadServices(given).catch((error) => {
        if (!(error instanceof StartupError)) throw error;
        const takes = `one of ${OWN_NAMES.join(", ")}, or a module`;
        throw new StartupError(`migrate takes ${takes} (${error.message})`);
      });
  return (await Promise.all(definitions.map(schemaOf))).flatMap((schema) => schema ?? []);
}
