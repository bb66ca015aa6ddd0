import type { Command } from "commander";

export function addGenerateCommand(program: Command): void {
  program
    .command("generate")
    .description("write TypeScript for this project's protos, and for those that they import")
    .option("--proto <folder>", "where the protos are", "proto")
    .option("--out <folder>", "where the code goes", "src/gen")
    .action(async (flags: { proto: string; out: string }) => {
      await (await import("./generate.js")).generate(flags.proto, flags.out);
    });
}
