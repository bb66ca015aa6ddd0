import type { Command } from "commander";
import { runMigrations, schemas } from "../apps/admin.js";
import { optionsFromEnvironment } from "../apps/environment.js";
import { oneOf } from "../apps/setting-types.js";
import { parseSetting } from "../apps/settings.js";

export function addMigrateCommand(program: Command): void {
  program
    .command("migrate")
    .description("apply migrations to DATABASE_URL or the embedded database")
    .argument("[services...]", `any of ${schemas.join(", ")}; default all`)
    .action(async (names: string[]) => {
      const chosen = names.map((name) => parseSetting("migrate", oneOf(...schemas), name));
      const applied = await runMigrations(
        await optionsFromEnvironment(2),
        chosen.length > 0 ? chosen : schemas,
      );
      console.log(applied.map((name) => `applied ${name}`).join("\n") || "up to date");
    });
}
