import { expect, test, vi } from "vitest";
import { stepsOf } from "../../../src/kit/postgres/migrations/steps.js";
import { migrate } from "../../../src/kit/postgres/migrator.js";
import { schemaOf, site } from "./migration-fixtures.js";

const ITEMS = "CREATE TABLE items (n int); INSERT INTO items SELECT generate_series(1, 100)";
const INDEX = "CREATE INDEX CONCURRENTLY items_n ON items (n)";
const READER = "GRANT SELECT ON ALL TABLES IN SCHEMA public TO $role";
const OLD_VERSIONS_LOCK = `SELECT pg_advisory_xact_lock(${0x74776f74})`;

async function siteWithItems() {
  const at = await site();
  const schema = schemaOf({ "1.sql": ITEMS });
  await migrate(at.pool(), schema);
  const history = async () =>
    (await at.query("SELECT name FROM twotier_shop_migrations ORDER BY 1")).map(({ name }) => name);
  return { at, schema, history };
}

test("with nothing to apply, it needs no right, no write and no lock", async () => {
  const { at, schema } = await siteWithItems();
  const { url } = await at.role(
    `${READER}; ALTER ROLE $role SET default_transaction_read_only = on`,
  );
  await at.hold(OLD_VERSIONS_LOCK);
  expect(await migrate(at.pool(url), schema)).toEqual([]);

  schema.add("2.sql", "ALTER TABLE items ADD m int");
  const other = await site();
  const readOnly = await other.role("ALTER ROLE $role SET default_transaction_read_only = on");
  await expect(migrate(other.pool(readOnly.url), schema)).rejects.toThrow(
    "shop/1.sql is pending and the server is read-only",
  );
});

test("a role without DDL rights says what is pending, and serves once the owner has migrated", async () => {
  const { at, schema } = await siteWithItems();
  schema.add("2.sql", "ALTER TABLE items ADD m int");
  const service = at.service(schema, (await at.role(READER)).url);
  await service.firstAttempt;
  expect(await service.ping()).toBe(false);
  expect(at.logged("away")[0].cause).toMatch(/shop\/2.sql is pending .* `twotier migrate`/);
  await migrate(at.pool(), schema);
  await expect.poll(service.ping).toBe(true);
});

test.each([
  [INDEX, true],
  [INDEX.replace("INDEX", "UNIQUE INDEX"), false],
])("without the right to run %s, serving is %s", async (sql, serves) => {
  const { at, schema } = await siteWithItems();
  schema.add("2.sql", sql);
  const service = at.service(schema, (await at.role(READER)).url);
  await service.firstAttempt;
  expect(await service.ping()).toBe(serves);
  await expect.poll(() => JSON.stringify(at.lines)).toContain("may not apply it");
});

test("replicas build an index once, and serve and write meanwhile", async () => {
  const { at, schema, history } = await siteWithItems();
  schema.add("2.sql", `ALTER TABLE items ADD m int; ${INDEX};`);
  const release = await at.hold("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1");
  const replicas = [1, 2, 3].map(() => at.service(schema));
  for (const replica of replicas) {
    await replica.firstAttempt;
    await replica.query("INSERT INTO items (m) VALUES (1)");
  }
  await expect.poll(() => at.indexes("items")).toEqual(["items_n (invalid)"]);
  await release();
  await expect.poll(history).toEqual(["1.sql", "2.sql"]);
  expect(await at.indexes("items")).toEqual(["items_n"]);
  expect(at.lines.filter(({ level }) => level === "warn")).toEqual([]);
});

test("after a failed build the index is rebuilt, and earlier statements do not run twice", async () => {
  const { at, schema, history } = await siteWithItems();
  schema.add(
    "2.sql",
    `INSERT INTO items VALUES (1); CREATE UNIQUE INDEX CONCURRENTLY "Items n" ON public.items (n);
     ALTER TABLE items ADD UNIQUE USING INDEX "Items n"`,
  );
  await expect(migrate(at.pool(), schema)).rejects.toThrow("shop/2.sql failed: could not create");
  expect(await at.indexes("items")).toEqual(['"Items n" (invalid)']);
  await at.query("DELETE FROM items WHERE n = 1");
  expect(await migrate(at.pool(), schema)).toEqual(["2.sql"]);
  expect(await at.indexes("items")).toEqual(['"Items n"']);
  expect(await at.query("SELECT FROM items WHERE n = 1")).toEqual([]);
  expect(await history()).toEqual(["1.sql", "2.sql"]);
});

test("a slow migration does not hold up another service, but keeps older versions out", async () => {
  const at = await site();
  const release = await at.hold("SELECT pg_advisory_xact_lock(7)");
  const sql = "SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock(7)";
  const slow = migrate(at.pool(), schemaOf({ "1.sql": sql }, "slow"));
  const waiting = `SELECT FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database()`;
  await expect.poll(() => at.query(waiting)).toHaveLength(1);
  expect(await migrate(at.pool(), schemaOf({ "1.sql": ITEMS }))).toEqual(["1.sql"]);
  expect(await at.query(`SELECT WHERE pg_try_advisory_xact_lock(${0x74776f74})`)).toEqual([]);
  await release();
  expect(await slow).toEqual(["1.sql"]);
});

test("it waits while an older version migrates, and does not repeat that one's work", async () => {
  const { at, schema } = await siteWithItems();
  schema.add("2.sql", "SELECT 1 / 0");
  const older = at.pool();
  let applying: Promise<string[]> | undefined;
  await older.transaction(async (inside) => {
    await inside.query(OLD_VERSIONS_LOCK);
    const pool = at.pool();
    const transaction = vi.fn(pool.transaction);
    applying = migrate({ ...pool, transaction }, schema);
    await expect.poll(() => transaction.mock.calls.length).toBeGreaterThan(1);
    await inside.query("INSERT INTO twotier_shop_migrations (name) VALUES ('2.sql')");
  });
  expect(await applying).toEqual([]);
});

test("services that start together may create the same extension, on a serializable server", async () => {
  const at = await site();
  const name = new URL(at.url).pathname.slice(1);
  await at.query(`ALTER DATABASE ${name} SET default_transaction_isolation = serializable;
    ALTER DATABASE ${name} SET statement_timeout = '2s'`);
  const files = { "1.sql": "CREATE EXTENSION IF NOT EXISTS pg_trgm; SELECT pg_sleep(0.05)" };
  const applied = await Promise.all(
    ["a", "a", "b", "b"].map((service) => migrate(at.pool(), schemaOf(files, service))),
  );
  expect(applied.flat()).toEqual(["1.sql", "1.sql"]);
});

test("each schema on a search path has its own tables and history", async () => {
  const { at, schema } = await siteWithItems();
  const { url } = await at.role(
    "CREATE SCHEMA own AUTHORIZATION $role; ALTER ROLE $role SET search_path = own, public",
  );
  schema.add("2.sql", INDEX);
  at.service(schema, url);
  await expect
    .poll(() => at.logged("database ready"))
    .toMatchObject([{ applied: ["1.sql", "2.sql"] }]);
  expect(at.lines.filter(({ level }) => level === "warn")).toMatchObject([{ schemas: ["public"] }]);
  expect(await at.indexes("own.items")).toEqual(["own.items_n"]);
  expect(await at.indexes("public.items")).toEqual([]);
});

test("an index is built where the search path holds in transactions only, as behind PgBouncer", async () => {
  const { at, schema } = await siteWithItems();
  await at.query("CREATE SCHEMA own");
  const pool = at.pool();
  const transaction = (work) =>
    pool.transaction((inside) =>
      inside.query("SET LOCAL search_path = own").then(() => work(inside)),
    );
  const query = (sql, ...rest) =>
    sql.includes("CONCURRENTLY")
      ? pool.query(sql, ...rest)
      : transaction((inside) => inside.query(sql, ...rest));
  schema.add(
    "2.sql",
    `CREATE FUNCTION twice(n int) RETURNS int IMMUTABLE RETURN n * 2;
     CREATE INDEX CONCURRENTLY doubled ON items (twice(n)) WHERE twice(n) > 4`,
  );
  await migrate({ ...pool, query, transaction }, schema);
  expect(await at.indexes("own.items")).toEqual(["own.doubled"]);
  expect(await at.query("SELECT FROM pg_class WHERE relname ~ 'trial'")).toEqual([]);
});

test("a bad folder or file is named in one line", async () => {
  const at = await site();
  const missing = { name: "shop", folder: new URL("./nowhere", import.meta.url) };
  expect(() => at.service(missing)).toThrow(/^the migrations folder of shop cannot .*nowhere'$/);
  expect(() => at.service(schemaOf({}))).toThrow("of shop has no .sql file");
  const failing = (sql) => expect(migrate(at.pool(), schemaOf({ "1.sql": sql }))).rejects;
  await failing("CREATE TABLE a ();\n-- 😀😀😀\nSELEC\n1").toThrow(
    'migration shop/1.sql failed at line 3: syntax error at or near "SELEC"',
  );
  await failing("CREATE INDEX CONCURRENTLY ON a (n)").toThrow(/shop\/1.sql .* name ON table/);
  expect(await at.query("SELECT FROM pg_tables WHERE schemaname = 'public'")).toEqual([]);
});

test.each([
  `-- ; ${INDEX};\nSELECT 1`,
  `/* /* */ ; ${INDEX}; */ SELECT 1`,
  `SELECT 'it''s; ${INDEX};'`,
  `SELECT E'\\'; ${INDEX};'`,
  `SELECT date'\\', 1 AS "; ${INDEX};"`,
  `SELECT $a$ $$; ${INDEX}; $a$`,
  "SELECT 1 AS a$$",
])("only a real statement is taken for an index: %s", (sql) => {
  const steps = stepsOf("1.sql", `${sql}; -- why\n${INDEX}; ${sql}`, "");
  expect(steps.map(({ index }) => index?.name)).toEqual([undefined, "items_n", undefined]);
  expect(steps[0].sql).toBe(`${sql};`);
});
