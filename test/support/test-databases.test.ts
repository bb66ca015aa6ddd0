import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { createTestDatabase, queryOn, startOwnPostgres } from "./database.js";
import { startTcpProxy } from "./tcp-proxy.js";

// Other tests prove recovery with these tools, and would prove nothing if the faults were not real.

test("a test's own server is really away after a crash, and comes back with its data", async () => {
  const server = await startOwnPostgres();
  onTestFinished(server.stop);
  await server.query("CREATE TABLE kept AS SELECT 7 AS n");
  await server.crash();
  await expect(server.query("SELECT 1")).rejects.toThrow(/ECONNREFUSED/);
  await server.start();
  expect(await server.query("SELECT n FROM kept")).toEqual([{ n: 7 }]);
});

test("the proxy drops, refuses, hangs and recovers", async () => {
  const database = await createTestDatabase();
  const proxy = await startTcpProxy(database.url);
  onTestFinished(() => proxy.close().then(database.drop));
  const query = queryOn(proxy.url);

  const client = new pg.Client(proxy.url).on("error", () => {});
  await client.connect();
  proxy.dropConnections();
  await expect(client.query("SELECT 1")).rejects.toThrow();

  await proxy.refuse();
  await expect(query("SELECT 1")).rejects.toThrow(/ECONNREFUSED/);
  await proxy.recover();

  proxy.hang();
  const held = query("SELECT 1 AS n");
  const impatient = new pg.Client({ connectionString: proxy.url, connectionTimeoutMillis: 300 });
  await expect(impatient.connect()).rejects.toThrow(/timeout/);
  await proxy.recover();
  expect(await held).toEqual([{ n: 1 }]);
});
