import { statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import {
  databaseUrl,
  postgresHasStopped,
  spawnUp,
  startUp,
  testFolder,
} from "../../local/stack.js";
import { queryOn } from "../../support/database.js";
import { runCli } from "../../support/process.js";

test("the database is private and durable, and knows the letters of other scripts", async () => {
  const dataDir = testFolder();
  // A developer's own PostgreSQL settings must not reach it.
  await startUp({ dataDir, env: { PGPORT: "1", PGDATA: "/nowhere", LANG: "xx_XX" } });
  const url = new URL(databaseUrl(dataDir));
  const rows = await queryOn(url.href)("SELECT name, setting FROM pg_settings");
  expect(Object.fromEntries(rows.map((row) => [row.name, row.setting]))).toMatchObject({
    listen_addresses: "127.0.0.1",
    unix_socket_directories: "",
    fsync: "on",
    synchronous_commit: "on",
    server_encoding: "UTF8",
  });
  expect(url.port).not.toBe("5432");
  expect(statSync(join(dataDir, "postgres/password")).mode & 0o777).toBe(0o600);
  expect(await queryOn(url.href)("SELECT cardinality(show_trgm('жук')) AS n")).toEqual([{ n: 4 }]);
  url.password = "guess";
  await expect(queryOn(url.href)("SELECT 1")).rejects.toThrow(/password authentication failed/);
});

test("a second start on the folder gets one line, and the first serves on", async () => {
  const dataDir = testFolder();
  const first = await startUp({ dataDir });
  const second = await spawnUp({ dataDir });
  expect(await second.exited).toBe(1);
  expect(second.output.stderr).toMatch(/^twotier: .*already running on .*DATA_DIR\n$/);
  expect(await first.addUser("ada")).toBe(201);
});

test("keys commands work side by side without `up`, and on its database with it", async () => {
  const dataDir = testFolder();
  const create = (name: string) =>
    runCli(["keys", "create", "--name", name], { DATA_DIR: dataDir });
  const early = await Promise.all([create("one"), create("two")]);
  expect(postgresHasStopped(dataDir)).toBe(true);

  const up = await startUp({ dataDir });
  for (const { code, stdout, stderr } of [...early, await create("three")]) {
    expect(code, stderr).toBe(0);
    const headers = { authorization: `Bearer ${stdout.trim()}` };
    const list = () => fetch(`${up.gateway}/api/v1/users`, { headers });
    await expect.poll(async () => (await list()).status).toBe(200);
  }
  expect(up.output.stdout).not.toContain("database died");
});
