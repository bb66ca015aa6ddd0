import { expect, onTestFinished, test } from "vitest";
import { createTestDatabase } from "../../support/database.js";
import { pgbouncer, startPgBouncer } from "../../support/pgbouncer.js";
import { open } from "./open.js";

const PREPARE = { prepare: true };
const GET = "SELECT * FROM items WHERE id = ANY ($1::int[])";
const KEPT = "SELECT name, statement, generic_plans::int FROM pg_prepared_statements";

/** A small table whose statistics never change, and a pool of one connection. */
async function site(route = async (url: string) => url) {
  const database = await createTestDatabase();
  onTestFinished(database.drop);
  await database.query(`
    CREATE TABLE items (id int PRIMARY KEY, label text) WITH (autovacuum_enabled = false);
    INSERT INTO items VALUES (1, 'a'), (2, 'b');
    ANALYZE items`);
  const pool = open(await route(database.url), {}, 1);
  return { other: database.query, pool, get: (on = pool) => on.query(GET, [[1]], PREPARE) };
}

test("a plan is reused, and made anew for a table that has grown", async () => {
  const { other, pool, get } = await site();
  async function reusedPlan() {
    for (let round = 0; round < 8; round++) await get();
    const [kept, ...more] = await pool.query(KEPT);
    expect([kept.statement, more]).toEqual([GET, []]);
    const plan = await pool.query(`EXPLAIN EXECUTE "${kept.name}" ('{1}')`);
    return `${kept.generic_plans > 0 ? "reused" : "new"} ${JSON.stringify(plan)}`;
  }
  await expect.poll(reusedPlan).toMatch(/^reused .*Seq Scan/);
  await other("INSERT INTO items SELECT generate_series(3, 50000), 'c'");
  await expect.poll(reusedPlan).toMatch(/items_pkey/);
});

test.each([
  ["a migration adds a column", "ALTER TABLE items ADD more int DEFAULT 7", { more: 7 }],
  ["the session forgets it", "DISCARD ALL", {}],
])("a statement still runs after %s", async (_, change, added) => {
  const { pool, get } = await site();
  await get();
  await pool.query(change);
  for (let round = 0; round < 3; round++)
    expect(await get()).toEqual([{ id: 1, label: "a", ...added }]);
  expect(await pool.query(KEPT)).toHaveLength(1);
});

test("a refusal is reported as it is, and spoils no later run", async () => {
  const { other, pool } = await site();
  const add = (id) => pool.query("INSERT INTO later VALUES ($1) RETURNING id", [id], PREPARE);
  await expect(add(1)).rejects.toMatchObject({ code: "42P01" });
  await other("CREATE TABLE later (id int PRIMARY KEY)");
  expect(await add(1)).toEqual([{ id: 1 }]);
  await expect(add(1)).rejects.toMatchObject({ code: "23505" });
  expect(await add(2)).toEqual([{ id: 2 }]);
});

test("nothing is prepared in a transaction", async () => {
  const { pool, get } = await site();
  expect(await pool.transaction(get)).toHaveLength(1);
  expect(await pool.query(KEPT)).toEqual([]);
});

test.skipIf(!pgbouncer)("nothing is left in PgBouncer's server connection", async () => {
  const { pool, get } = await site(async (url) => {
    const pooler = await startPgBouncer(url, { poolSize: 1 });
    onTestFinished(pooler.stop);
    return pooler.route(url);
  });
  expect(await get()).toHaveLength(1);
  expect(await pool.query(KEPT)).toEqual([]);
});
