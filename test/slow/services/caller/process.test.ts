import { expect, inject, test } from "vitest";
import { callerProcess } from "../../../services/caller/caller-process.js";
import { emptyDatabase, temporaryFolder } from "../../../services/caller/harness.js";
import { httpTarget, rawTarget } from "../../../services/caller/outbound/targets.js";
import { queryOn } from "../../../support/database.js";
import { runCli } from "../../../support/process.js";

const okTarget = () => httpTarget((_, reply) => reply.end("ok"));
const settingsFor = (database) => ({
  DATABASE_URL: database.url,
  DATA_DIR: temporaryFolder(),
  CALLER_TIMEOUT_MS: "20000",
});

test("a caller started before its database exists serves, then migrates and catches up", async () => {
  const [database, target] = [await emptyDatabase(), await okTarget()];
  const server = queryOn(inject("postgresUrl"));
  const name = new URL(database.url).pathname.slice(1);
  await server(`DROP DATABASE ${name}`);

  const caller = await callerProcess(settingsFor(database));
  const { status, body } = await caller.call(`http://localhost:${target.port}`);
  expect(status).toBe(200);
  expect((await fetch(`${caller.url}/readyz`)).status).toBe(200);
  await expect.poll(caller.messages).toContain("database unavailable, running without DB");
  await expect.poll(caller.messages).toContain("failed to insert call log");

  await server(`CREATE DATABASE ${name} TEMPLATE template0`);
  await caller.stored();
  expect(await database.ids()).toEqual([body.call_id]);
});

test("with the table locked, calls are answered, SIGTERM exits 0, and the next start stores them", async () => {
  const [database, target] = [await emptyDatabase(), await okTarget()];
  await database.query(`
    CREATE TABLE call_logs (
      id UUID PRIMARY KEY DEFAULT gen_random_uuid(), url TEXT NOT NULL, status_code INT NOT NULL,
      body_length INT NOT NULL, created_at TIMESTAMPTZ NOT NULL DEFAULT now());
    INSERT INTO call_logs (url, status_code, body_length) VALUES ('http://a.test', 200, 0)`);
  const ids = await database.ids();
  const settings = settingsFor(database);
  const caller = await callerProcess(settings);
  await expect.poll(async () => (await fetch(`${caller.url}/healthz`)).status).toBe(200);
  // It serves while it indexes the adopted table, and LOCK TABLE would deadlock with that build.
  await expect
    .poll(() => database.query("TABLE twotier_caller_migrations"))
    .toContainEqual(expect.objectContaining({ name: "001_call_logs.sql" }));

  await database.transaction(async (locked) => {
    await locked.query("LOCK TABLE call_logs");
    for (let round = 0; round < 5; round++) ids.push((await caller.call(target.url)).body.call_id);
    expect(await caller.stop()).toBe(0);
    expect(await locked.query("SELECT id FROM call_logs")).toHaveLength(1);
  });
  await (await callerProcess(settings)).stored();
  expect(await database.ids()).toEqual(ids.sort());
});

test("a second caller on one DATA_DIR stops with one line, and the first goes on", async () => {
  const [database, target] = [await emptyDatabase(), await okTarget()];
  const settings = settingsFor(database);
  const first = await callerProcess(settings);
  const second = await runCli(["caller"], { ...settings, PORT: "0" });
  expect(second.code).toBe(1);
  expect(second.stderr).toMatch(/^.*another process is using the call journal.*DATA_DIR\n$/);

  const { body } = await first.call(target.url);
  await first.stored();
  expect(await database.ids()).toEqual([body.call_id]);
});

test("by default a call has 2 s, and loopback is refused", async () => {
  const silent = await rawTarget(() => {});
  const [allowing, refusing] = await Promise.all([
    callerProcess({}),
    callerProcess({ CALLER_ALLOW_CIDRS: "" }),
  ]);
  expect(await refusing.call(`http://localhost:${silent.port}`)).toMatchObject({
    status: 403,
    body: { reason: "ADDRESS_NOT_ALLOWED" },
  });
  expect(await allowing.call(silent.url)).toMatchObject({
    status: 504,
    body: { message: expect.stringContaining("2000 ms") },
  });
  expect(silent.connections).toBe(1);
});
