#!/usr/bin/env node
import { createRequire } from "node:module";
import { Command } from "commander";
import { StartupError } from "../kit/core/errors.js";
import { addDevCommands } from "./dev.js";
import { addGenerateCommand } from "./generate/command.js";
import { addJobsCommands } from "./jobs.js";
import { addKeysCommands } from "./keys.js";
import { addMigrateCommand } from "./migrate.js";
import { addNewCommand } from "./new/command.js";
import { addServeCommands } from "./serve.js";
import { addUpCommand } from "./up.js";
import { addUsersCommands } from "./users/command.js";

const { version, description } = createRequire(import.meta.url)("../../package.json");
const program = new Command("twotier").description(description).version(version);
addUpCommand(program);
addDevCommands(program);
addServeCommands(program);
addMigrateCommand(program);
addKeysCommands(program);
addUsersCommands(program);
addJobsCommands(program);
addNewCommand(program);
addGenerateCommand(program);

try {
  await program.parseAsync();
} catch (error) {
  console.error(error instanceof StartupError ? `twotier: ${error.message}` : error);
  process.exitCode = 1;
}
// Everything is closed by now. Exit explicitly, since a socket to a hung peer would keep Node running.
process.stdout.write("", () => process.exit());
