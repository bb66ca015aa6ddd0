import { spawn } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { testFolder } from "../local/stack.js";
import { createTestDatabase } from "../support/database.js";
import { CLI, runCli } from "../support/process.js";

/** A database for one test, with the `users` commands that work on it. */
export async function emptyDatabase() {
  const database = await createTestDatabase();
  onTestFinished(database.drop);
  const folder = testFolder();
  const env = { DATABASE_URL: database.url };
  return {
    query: database.query,
    count: async (table: string) =>
      Number((await database.query(`SELECT count(*) FROM ${table}`))[0].count),
    start: (...args: string[]) => spawn(process.execPath, [CLI, "users", ...args], { env }),
    export: async (format: string) =>
      (await runCli(["users", "export", "--format", format], env)).stdout,
    import(content: string, ...flags: string[]) {
      writeFileSync(join(folder, "users"), content);
      return runCli(["users", "import", join(folder, "users"), ...flags], env);
    },
  };
}

export const rows = (from: number, to: number) =>
  Array.from(
    { length: to - from },
    (_, n) => `user${from + n},user${from + n}@example.com,\n`,
  ).join("");
export const HEADER = "username,email,full_name\n";
