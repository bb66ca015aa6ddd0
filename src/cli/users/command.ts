import { type Command, Option } from "commander";

/** Each command's code is imported only when it runs, so that other commands use less memory. */
export function addUsersCommands(program: Command): void {
  const users = program
    .command("users")
    .description("import or export users, in DATABASE_URL or the embedded database");
  users
    .command("import")
    .description("add the users in a CSV, TSV, JSON or JSON Lines file; skips those already there")
    .argument("[file]", "the file; - or none for standard input")
    .option("--dry-run", "report what would happen, and write nothing")
    .option("--keep-ids", "keep the file's ids and times; later ids continue above them")
    .option("--encoding <name>", "for a file that is not Unicode, such as windows-1252")
    .option(
      "--column <field=name>",
      "the column or key that holds a field, such as username=Account; may be repeated",
      (pair, pairs: string[] = []) => [...pairs, pair],
    )
    .option("--header <names>", "the columns of a file with no header, such as username,email")
    .option("--time-zone <name>", "for times that name none, such as UTC or Europe/Paris")
    .action(async (file, flags) => (await import("./import.js")).runImport(file, flags));
  users
    .command("export")
    .description("write one snapshot of all users to standard output")
    .addOption(new Option("--format <name>", "the format").choices(["csv", "jsonl"]).default("csv"))
    .action(async (flags) => (await import("./export.js")).runExport(flags));
}
