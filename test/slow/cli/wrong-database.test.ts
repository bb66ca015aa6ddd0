import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { testFolder } from "../../local/stack.js";
import { createTestDatabase } from "../../support/database.js";
import { runCli } from "../../support/process.js";

async function databaseOf(service: string) {
  const database = await createTestDatabase();
  onTestFinished(database.drop);
  const cli = (...args: string[]) => runCli(args, { DATABASE_URL: database.url });
  expect((await cli("migrate", service)).code).toBe(0);
  return { cli, query: database.query };
}

test("the users commands refuse the gateway's database, until it is migrated for users too", async () => {
  const { cli, query } = await databaseOf("gateway");
  const file = join(testFolder(), "users.csv");
  writeFileSync(file, "username,email\nada,ada@example.com\n");
  const commands = [["import", file], ["import", file, "--dry-run"], ["export"]];
  for (const result of await Promise.all(commands.map((args) => cli("users", ...args)))) {
    expect(result).toMatchObject({ code: 1, stdout: "" });
    expect(result.stderr).toMatch(/tables of gateway but none of user;.*"twotier migrate user"/);
  }
  expect(
    await query("SELECT FROM pg_tables WHERE tablename LIKE '%user%' AND schemaname = 'public'"),
  ).toEqual([]);

  await cli("migrate", "user");
  expect((await cli("users", "import", file)).stdout).toMatch(/^imported 1,/);
});

test("the keys commands refuse the user service's database, except that a create only warns", async () => {
  const { cli } = await databaseOf("user");
  const message = /tables of user but none of gateway;.*"twotier migrate gateway"/;
  for (const result of await Promise.all([cli("keys", "list"), cli("keys", "revoke", "a")]))
    expect(result).toEqual({ code: 1, stdout: "", stderr: expect.stringMatching(message) });
  expect(await cli("keys", "create", "--name", "a")).toEqual({
    code: 0,
    stdout: expect.stringMatching(/^\S+\n$/),
    stderr: expect.stringMatching(message),
  });
});
