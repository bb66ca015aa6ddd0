import { randomBytes } from "node:crypto";
import { afterAll, beforeAll, expect, test } from "vitest";
import { createDatabase } from "../../../src/kit/postgres/database.js";
import { createTestDatabase, type TestDatabase } from "../../support/database.js";
import { captureLogs } from "../../support/services.js";
import { startTcpProxy } from "../../support/tcp-proxy.js";
import { eventually } from "../../support/wait.js";
import { open, withParameters } from "./open.js";

const role = `limited_${randomBytes(6).toString("hex")}`;
let database: TestDatabase;
beforeAll(async () => {
  database = await createTestDatabase();
  await database.query(`CREATE ROLE ${role} LOGIN PASSWORD 'x' CONNECTION LIMIT 3`);
});
afterAll(async () => {
  await database.query(`DROP ROLE ${role}`);
  await database.drop();
});

test("three busy pools share a role that may open three connections", async () => {
  const url = withParameters(database.url, `user=${role}&password=x&connect_timeout=20`);
  const [first, ...later] = [open(url), open(url), open(url)];
  const burst = (pool: typeof first) =>
    Promise.all(Array.from({ length: 20 }, () => pool.query("SELECT pg_sleep(0.005)")));
  let busy = true;
  const load = (async () => {
    while (busy) await burst(first);
  })();
  await Promise.race([load, eventually(() => first.poolUse().open === 3)]);
  await Promise.all(later.map(burst)).finally(() => {
    busy = false;
  });
  await expect(load).resolves.toBeUndefined();
});

test("pool_max_conns sets the size unless DATABASE_POOL_SIZE does", async () => {
  const url = withParameters(database.url, "pool_max_conns=2");
  const pool = open(url);
  const pids = await Promise.all(
    [1, 2, 3, 4, 5].map(() => pool.query<object>("SELECT pg_backend_pid()")),
  );
  expect(new Set(pids.map((rows) => JSON.stringify(rows))).size).toBeLessThanOrEqual(2);
  expect(pool.poolUse().limit).toBe(2);
  expect(open(url, { DATABASE_POOL_SIZE: "7" }, 7).poolUse().limit).toBe(7);
});

test.each(["pool_max_conn_idle_time", "pool_max_conn_lifetime"])(
  "%s closes connections",
  async (key) => {
    const pool = open(withParameters(database.url, `${key}=50ms`));
    await pool.query("SELECT 1");
    await eventually(() => pool.poolUse().open === 0);
  },
);

test("a silent host is given up after connect_timeout, and the next one serves", async ({
  onTestFinished,
}) => {
  const silent = await startTcpProxy(database.url);
  onTestFinished(silent.close);
  silent.hang();
  const [first, second] = [new URL(silent.url), new URL(database.url)];
  const hosts = `host=${first.hostname},${second.hostname}&port=${first.port},${second.port}`;
  const both = open(withParameters(database.url, `${hosts}&connect_timeout=1`));
  await expect(
    open(withParameters(silent.url, "connect_timeout=1")).query("SELECT 1"),
  ).rejects.toMatchObject({
    cause: { message: "no connection within 1000 ms" },
  });
  expect(await eventually(() => both.query("SELECT 1 AS one"))).toEqual([{ one: 1 }]);
});

test("a worker takes its share of pool_max_conns", async () => {
  const url = withParameters(database.url, "pool_max_conns=6");
  const { logger } = captureLogs();
  const pool = createDatabase({ url, poolSize: 10, logger, env: {}, share: (total) => total / 2 });
  expect(pool.poolUse().limit).toBe(3);
  await pool.close();
});
