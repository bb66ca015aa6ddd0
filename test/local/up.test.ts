import { once } from "node:events";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { createServer, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { queryOn } from "../support/database.js";
import { runCli } from "../support/process.js";
import { databaseUrl, postgresHasStopped, spawnUp, startUp, testFolder } from "./stack.js";

async function listen(onRequest?: (response: ServerResponse) => void) {
  const server = createServer((_request, response) => onRequest?.(response));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return (server.address() as AddressInfo).port;
}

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

test("Ctrl-C finishes the call in flight and stores its row before the database stops", async () => {
  const dataDir = testFolder();
  const up = await startUp({ dataDir, env: { CALLER_TIMEOUT_MS: "25000" } });
  expect(await up.addUser("ada")).toBe(201);
  const waiting: ServerResponse[] = [];
  const url = `http://127.0.0.1:${await listen((response) => waiting.push(response))}/`;
  const call = fetch(`${up.caller}/api/v1/calls`, {
    method: "POST",
    body: JSON.stringify({ url }),
  });
  await expect.poll(() => waiting.length).toBe(1);

  const exited = up.signalGroup("SIGINT");
  await expect.poll(() => up.output.stdout).toContain("shutting down");
  const query = queryOn(databaseUrl(dataDir));
  expect(await query("SELECT count(*)::int FROM call_logs")).toEqual([{ count: 0 }]);
  waiting[0].end("hello");
  expect((await call).status).toBe(200);
  expect(await exited).toBe(0);
  expect(up.output.stdout).not.toMatch(/failed to insert|database died/);
  expect(postgresHasStopped(dataDir)).toBe(true);

  const again = await startUp({ dataDir });
  expect(await again.usernames()).toEqual(["ada"]);
  expect(await queryOn(databaseUrl(dataDir))("SELECT url FROM call_logs")).toEqual([{ url }]);
});

test("a second start on the folder gets one line, and the first serves on", async () => {
  const dataDir = testFolder();
  const first = await startUp({ dataDir });
  const second = await spawnUp({ dataDir });
  expect(await second.exited).toBe(1);
  expect(second.output.stderr).toMatch(/^twotier: .*already running on .*DATA_DIR\n$/);
  expect(await first.addUser("ada")).toBe(201);
});

test("a taken port gets one line, and leaves no database running", async () => {
  const dataDir = testFolder();
  const gatewayPort = await listen();
  const up = await spawnUp({ dataDir, gatewayPort });
  expect(await up.exited).toBe(1);
  expect(up.output.stderr).toBe(`twotier: port ${gatewayPort} is already in use on 127.0.0.1\n`);
  expect(postgresHasStopped(dataDir)).toBe(true);
});

test("a DATA_DIR that is a file gets one line, and the file stays", async () => {
  const dataDir = join(testFolder(), "notes.txt");
  writeFileSync(dataDir, "mine");
  const up = await spawnUp({ dataDir });
  expect(await up.exited).toBe(1);
  expect(up.output.stderr).toMatch(/^twotier: DATA_DIR takes a folder.*\n$/);
  expect(readFileSync(dataDir, "utf8")).toBe("mine");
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
