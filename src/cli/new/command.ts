import type { Command } from "commander";

export function addNewCommand(program: Command): void {
  program
    .command("new")
    .description("write a working service, with its test and Dockerfile, into a new folder")
    .argument("<name>", "what it keeps, in the plural, such as notes or order-items")
    .action(async (name: string) => {
      await (await import("./project.js")).writeProject(name);
      console.log(`Wrote ${name}/. Next:\n\n  cd ${name}\n  npm run dev\n`);
    });
}
