import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { queryOn } from "../support/database.js";
import { databaseUrl, postgresHasStopped, spawnUp, startUp, testFolder } from "./stack.js";

async function listen(onRequest?: (response: ServerResponse) => void) {
  const server = createServer((_request, response) => onRequest?.(response));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return (server.address() as AddressInfo).port;
}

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
