import { expect, test } from "vitest";
import { migrate } from "../../../src/kit/postgres/migrator.js";
import { schemaOf, site } from "./migration-fixtures.js";

async function withTable() {
  const at = await site();
  await at.query("CREATE TABLE notes (n int PRIMARY KEY)");
  return { pool: at.pool(), stored: () => at.query("SELECT n FROM notes") };
}

test("a transaction that the server rolled back is not reported as committed", async () => {
  const { pool, stored } = await withTable();
  const outcome = pool.transaction(async (transaction) => {
    await transaction.query("INSERT INTO notes VALUES (1)");
    await transaction.query("INSERT INTO notes VALUES (1)").catch(() => {});
  });
  await expect(outcome).rejects.toThrow("rolled back");
  expect(await stored()).toEqual([]);

  await pool.transaction(async (transaction) => {
    await transaction.query("INSERT INTO notes VALUES (1); SAVEPOINT again");
    await transaction.query("INSERT INTO notes VALUES (1)").catch(() => {});
    await transaction.query("ROLLBACK TO again");
  });
  expect(await stored()).toEqual([{ n: 1 }]);
});

test("work that outlives its failed transaction writes nothing", async () => {
  const { pool, stored } = await withTable();
  let straggler: Promise<unknown> | undefined;
  const outcome = pool.transaction((transaction) => {
    straggler = transaction
      .query("INSERT INTO notes VALUES (1)")
      .then(() => transaction.query("INSERT INTO notes VALUES (2)"));
    return Promise.all([straggler, Promise.reject(new Error("no stock"))]);
  });
  await expect(outcome).rejects.toThrow("no stock");
  await expect(straggler).rejects.toThrow("has ended");
  expect(await stored()).toEqual([]);
});

test.each(["BEGIN", "BEGIN; SELECT 1 / 0; COMMIT"])(
  "the transaction that %s leaves open does not reach the next request",
  async (sql) => {
    const { pool, stored } = await withTable();
    await Promise.all([
      pool.query(sql).catch(() => {}),
      pool.query("INSERT INTO notes VALUES (1)"),
    ]);
    expect(await stored()).toEqual([{ n: 1 }]);
  },
);

test("the settings at the top of a dump end with their migration", async () => {
  const pool = (await site()).pool();
  const schema = schemaOf({
    "1.sql": `SELECT pg_catalog.set_config('search_path', '', false);
      CREATE TABLE public.notes (n int)`,
    "2.sql": "-- Far away.\nSET timezone = 'Asia/Tokyo'; INSERT INTO notes VALUES (1)",
  });
  expect(await migrate(pool, schema)).toEqual(["1.sql", "2.sql"]);
  expect(await pool.query("SELECT n, current_setting('timezone') AS zone FROM notes")).toEqual([
    { n: 1, zone: "UTC" },
  ]);
});

test("a statement_timeout of the database does not cut a concurrent index build", async () => {
  const at = await site();
  await at.query(`CREATE TABLE notes AS SELECT 1 AS n;
    CREATE FUNCTION slow(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
      AS 'BEGIN PERFORM pg_sleep(2.1); RETURN n; END';
    ALTER DATABASE ${new URL(at.url).pathname.slice(1)} SET statement_timeout = '2s'`);
  const index = "CREATE INDEX CONCURRENTLY notes_slow ON notes (slow(n))";
  await migrate(at.pool(), schemaOf({ "1.sql": index }));
  expect(await at.indexes("notes")).toEqual(["notes_slow"]);
});
