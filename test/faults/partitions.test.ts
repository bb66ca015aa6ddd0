import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { describe, expect, onTestFinished, test } from "vitest";
import { migrate } from "../../src/kit/postgres/migrator.js";
import { createCallHistory } from "../../src/services/caller/store/history.js";
import { createCallInserter } from "../../src/services/caller/store/insert.js";
import { startCallRetention } from "../../src/services/caller/store/retention.js";
import { site } from "../kit/postgres/migration-fixtures.js";
import { idsOf, makeRecords, open } from "../services/caller/journal/fixtures.js";
import { freePort } from "../support/process.js";
import { schemas } from "../support/schemas.js";
import { findTool } from "../support/tools.js";

const DAY_MS = 86_400_000;
const GO_COLUMNS = `id uuid NOT NULL DEFAULT gen_random_uuid(), url text NOT NULL,
  status_code int NOT NULL, body_length int NOT NULL, created_at timestamptz NOT NULL DEFAULT now()`;
const GO_INSERT =
  "INSERT INTO call_logs (url, status_code, body_length) VALUES ('http://go/', 200, 1)";
const RUN_TIME = "GRANT SELECT, INSERT, UPDATE, DELETE ON call_logs TO $role";
const partitioned = (key: string) => `
  CREATE TABLE call_logs (${GO_COLUMNS} ${key}) PARTITION BY RANGE (created_at);
  CREATE TABLE past PARTITION OF call_logs FOR VALUES FROM (MINVALUE) TO ('2020-01-01');`;
const PRESENT =
  "CREATE TABLE present PARTITION OF call_logs FOR VALUES FROM ('2020-01-01') TO (MAXVALUE);";

const storedIds = async (at) =>
  idsOf(await at.query("SELECT id FROM call_logs WHERE host IS NOT NULL"));
const daysOld = (days: number) =>
  makeRecords(2).map((record) => ({ ...record, startedAt: record.startedAt - days * DAY_MS }));

test("adopting a table that a long query reads stops neither inserts nor another service", async () => {
  const at = await site();
  await at.query(`CREATE TABLE call_logs (${GO_COLUMNS}, PRIMARY KEY (id)); ${GO_INSERT}`);
  const endQuery = await at.hold("SELECT FROM call_logs");
  const endSnapshot = await at.hold("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1");
  const caller = at.service(schemas.caller);
  await expect.poll(() => at.logged("a migration waits for a lock")).toHaveLength(1);
  await at.query(GO_INSERT);
  await migrate(at.pool(), schemas.user);

  await endQuery();
  await expect.poll(() => at.indexes("call_logs")).toEqual(["call_logs_by_time (invalid)"]);
  await at.query(GO_INSERT);
  expect(await caller.query("SELECT host FROM call_logs")).toHaveLength(3);
  await endSnapshot();
  await expect.poll(() => at.logged("database ready")).toHaveLength(1);
  expect((await at.indexes("call_logs")).join()).toMatch(/^[\w,]*call_logs_by_time[\w,]*$/);
});

test.each([", PRIMARY KEY (id, created_at)", ", UNIQUE (created_at, id)", ""])(
  "a partitioned table with the key '%s' is adopted, and a replay adds no row",
  async (key) => {
    const at = await site();
    await at.query(partitioned(key) + PRESENT + GO_INSERT);
    await migrate(at.pool(), schemas.caller);
    const indexes = await at.indexes("call_logs");
    expect(indexes).toContain("call_logs_by_host");
    expect(await at.indexes("present")).toHaveLength(indexes.length);

    const records = makeRecords(3);
    await Promise.all([1, 2, 3].map(() => createCallInserter(at.pool())(records)));
    expect(await storedIds(at)).toEqual(idsOf(records));
    const history = createCallHistory(at.pool());
    expect(await history.get(records[0].id)).toMatchObject({ url: "http://a.test/" });
    expect(await history.list({ host: "a.test" }, undefined, 10)).toHaveLength(3);
  },
);

test.each([
  ["partition", "DROP TABLE present", "CREATE TABLE rest PARTITION OF call_logs DEFAULT"],
  ["table", "ALTER TABLE call_logs RENAME TO away", "ALTER TABLE away RENAME TO call_logs"],
  ["privilege", "REVOKE INSERT ON call_logs FROM $role", RUN_TIME],
  ["log-in", "ALTER ROLE $role NOLOGIN", "ALTER ROLE $role LOGIN"],
])("a missing %s shows as blocked, and loses nothing", async (_, damage, repair) => {
  const at = await site();
  await at.query(partitioned(", PRIMARY KEY (id, created_at)") + PRESENT);
  await migrate(at.pool(), schemas.caller);
  const role = await at.role(`${RUN_TIME}; ${damage}`);
  const journal = await open(at.pool(role.url));
  const records = await journal.write(makeRecords(3));
  await expect.poll(journal.stats).toMatchObject({ blocked: true, backlogRecords: 3 });
  const [line] = journal.logged("failed to insert call log");
  expect(line).toMatchObject({ error: expect.any(String), cause: line.error });

  await at.query(repair.replace("$role", role.name));
  await expect.poll(journal.stats).toMatchObject({ blocked: false, backlogRecords: 0 });
  expect(await storedIds(at)).toEqual(idsOf(records));
});

test("a migration that may not run shows as blocked, and an outage does not", async () => {
  const at = await site();
  const denied = at.service(schemas.caller, (await at.role("SELECT")).url);
  const away = at.service(schemas.caller, `postgres://127.0.0.1:${await freePort()}/x`);
  for (const [database, blocked] of [
    [denied, true],
    [away, false],
  ]) {
    await database.firstAttempt;
    const journal = await open(database);
    await journal.write(makeRecords(1));
    await expect.poll(() => journal.logged("failed to insert call log")).toHaveLength(1);
    expect(journal.stats().blocked).toBe(blocked);
  }
});

const psql = findTool("psql");
describe.skipIf(psql === undefined)("partition-call-logs.sql", () => {
  const convert = (url: string) =>
    promisify(execFile)(psql as string, ["-Xf", "deploy/postgres/partition-call-logs.sql", url]);
  const partitions = async (at) =>
    (await at.query("SELECT name::text FROM call_log_partitions ORDER BY since")).map(
      ({ name }) => name,
    );

  test("converts a table in use, without copying it or building its indexes again", async () => {
    const at = await site();
    await migrate(at.pool(), schemas.caller);
    const journal = await open(at.pool((await at.role(RUN_TIME)).url));
    const records = await journal.write(daysOld(40));
    const indexes = await at.indexes("call_logs");
    const files = () =>
      at.query(
        "SELECT relfilenode FROM pg_class WHERE relname ~ 'call_logs_by' AND relkind = 'i' ORDER BY oid LIMIT $1",
        [indexes.length],
      );
    const filesBefore = await files();

    await at.query("CREATE VIEW mine AS SELECT * FROM call_logs");
    await expect(convert(at.url)).rejects.toThrow("call_logs has a view");
    await at.query("DROP VIEW mine");
    const writing = setInterval(async () => {
      const more = makeRecords(5);
      records.push(...more);
      await journal.write(more);
    }, 10);
    await convert(at.url).finally(() => clearInterval(writing));
    records.push(...(await journal.write(daysOld(-5))));
    await journal.stored();
    await convert(at.url);
    await createCallInserter(at.pool())(records);

    expect(await storedIds(at)).toEqual(idsOf(records));
    expect(await at.indexes("call_logs")).toEqual(indexes);
    expect(await at.indexes("call_logs_first")).toHaveLength(indexes.length);
    expect(await files()).toEqual(filesBefore);
    expect(journal.logged("failed to insert call log")).toEqual([]);
    await at.query(GO_INSERT);
  });

  test.each([
    ["CREATE TABLE notes (call uuid REFERENCES call_logs)", "foreign key"],
    [
      "CREATE TABLE hosts (name text PRIMARY KEY); ALTER TABLE call_logs ADD FOREIGN KEY (host) REFERENCES hosts",
      "foreign key",
    ],
    ["CREATE UNIQUE INDEX ON call_logs (url)", "unique"],
    ["ALTER TABLE call_logs DROP CONSTRAINT call_logs_pkey", "primary key"],
  ])("refuses before it changes anything after %s", async (change, cause) => {
    const at = await site();
    await migrate(at.pool(), schemas.caller);
    await at.query(change);
    await expect(convert(at.url)).rejects.toThrow(new RegExp(`call_logs (has|needs) .*${cause}`));
    await at.query(`INSERT INTO call_logs (url, status_code, body_length, created_at)
      VALUES ('http://go/', 200, 1, now() + interval '3 days')`);
  });

  test("lets a role without DDL rights add partitions and drop expired ones", async () => {
    const at = await site();
    await at.query(partitioned(", PRIMARY KEY (id, created_at)"));
    await migrate(at.pool(), schemas.caller);
    const pool = at.pool(
      (await at.role(`${RUN_TIME}; ALTER ROLE $role SET timezone = 'Asia/Kolkata'`)).url,
    );
    const daysAgo = (days) => `'${new Date(Date.now() - days * DAY_MS).toISOString()}'`;
    await at.query(`
      CREATE TABLE old PARTITION OF call_logs FOR VALUES FROM ('2020-01-01') TO (${daysAgo(31)});
      CREATE TABLE partly_old PARTITION OF call_logs FOR VALUES FROM (${daysAgo(31)}) TO (${daysAgo(29)})`);
    await convert(at.url);
    const kept = [...daysOld(30.5), ...daysOld(1)];
    await createCallInserter(pool)([...daysOld(50), ...kept]);
    const stranger = at.pool((await at.role("SELECT")).url);
    await expect(stranger.query("SELECT keep_call_log_partitions(1)")).rejects.toThrow(
      "permission denied",
    );

    const sweep = (days) =>
      onTestFinished(startCallRetention({ database: pool, days, logger: at.logger }));
    const last = (await partitions(at)).at(-1);
    await at.query(`DROP TABLE ${last}`);
    sweep(0);
    await expect.poll(() => partitions(at)).toEqual(expect.arrayContaining(["past", "old", last]));
    sweep(30);
    await expect
      .poll(async () => (await partitions(at)).slice(0, 2))
      .toEqual(["call_logs_expired", "partly_old"]);
    expect(await storedIds(at)).toEqual(idsOf(kept));

    await createCallInserter(pool)(daysOld(50));
    sweep(30);
    await expect.poll(() => storedIds(at)).toEqual(idsOf(kept));
  });
});
