import { randomUUID } from "node:crypto";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { createDatabase } from "../../../src/kit/postgres/database.js";
import { migrate } from "../../../src/kit/postgres/migrator.js";
import { cleanFields, userFields } from "../../../src/services/user/domain/fields.js";
import { createUserStore } from "../../../src/services/user/store/user-store.js";
import { createTestDatabase } from "../../support/database.js";
import { schemas } from "../../support/schemas.js";
import { captureLogs } from "../../support/services.js";
import { expectReplicasToMigrateOnce } from "./replicas.js";

let database: Awaited<ReturnType<typeof createTestDatabase>>;
let pool: ReturnType<typeof createDatabase>;
beforeAll(async () => {
  database = await createTestDatabase();
  pool = createDatabase({ url: database.url, poolSize: 4, logger: captureLogs().logger });
  await migrate(pool, schemas.user);
});
afterAll(async () => {
  await pool.close();
  await database.drop();
});

const texts = (username: string, email = `${username}@x`, fullName = "") =>
  cleanFields(userFields, { username, email, fullName });

test("ids count from 1, and a refused user takes none", async () => {
  const store = createUserStore(pool);
  expect(await store.create(texts("first"))).toMatchObject({ id: "1" });
  expect(await store.create(texts("FIRST"))).toEqual({ taken: ["username", "email"] });
  expect(await store.create(texts("second"))).toMatchObject({ id: "2" });
});

test("in one batch each create gets its own outcome, even beside one that PostgreSQL refuses", async () => {
  const store = createUserStore(pool);
  const batch = [
    texts("a"),
    texts("a"),
    texts("b", "a@x"),
    texts("b"),
    texts("c", "c@x", '{"NULL",\\}'),
  ];
  expect(await Promise.all(batch.map(store.create))).toMatchObject([
    { username: "a" },
    { taken: ["username", "email"] },
    { taken: expect.arrayContaining(["email"]) },
    { username: "b", email: "b@x" },
    { fullName: '{"NULL",\\}' },
  ]);

  await database.query("ALTER TABLE users ADD CHECK (username <> 'poison')");
  const outcomes = await Promise.allSettled(
    [texts("d"), texts("poison"), texts("e")].map(store.create),
  );
  expect(outcomes.map(({ status }) => status)).toEqual(["fulfilled", "rejected", "fulfilled"]);
});

test("pages asked for together each get their own rows", async () => {
  const store = createUserStore(pool);
  const any = { username: undefined, email: undefined, query: undefined };
  const all = (await database.query("SELECT id FROM users ORDER BY id")).map(({ id }) => id);
  const pages = await Promise.all([
    store.list(any, all[1], 2),
    store.list(any, "999999", 5),
    store.list(any, "0", 1000),
    store.list(any, all[1], 1),
  ]);
  expect(pages.map((page) => page.map(({ id }) => id))).toEqual([
    all.slice(2, 4),
    [],
    all,
    all.slice(2, 3),
  ]);
});

test("the texts that fold longest still fit the indexes", async () => {
  const outcome = await createUserStore(pool).create(
    texts("\ufdfa".repeat(64), `${"\ufdfa".repeat(84)}@x`, "\ufdfa".repeat(256)),
  );
  expect(outcome).toHaveProperty("id");
});

test("a read that starts after a write sees it, while earlier reads are under way", async () => {
  const store = createUserStore(pool);
  for (let round = 0; round < 50; round++) {
    const earlier = store.get("1");
    await store.update("1", { fullName: texts("x", "x@x", `v${round}`).fullName });
    expect((await store.get("1"))?.fullName).toBe(`v${round}`);
    await earlier;
  }
});

test("replicas that start at once on an empty database run each migration once", async () => {
  const empty = await createTestDatabase();
  await expectReplicasToMigrateOnce(empty, empty.url);
  await empty.drop();
});

test.each(["usernames", "emails"])(
  "replicas that take the same %s in opposite order do not deadlock",
  async (shared) => {
    const own = await createTestDatabase();
    const replica = createDatabase({ url: own.url, poolSize: 4, logger: captureLogs().logger });
    await migrate(replica, schemas.user);
    // Each batch stays between its two rows until the other has stored its first.
    await own.query(`
    CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.15); RETURN NEW; END';
    CREATE TRIGGER dawdle BEFORE INSERT ON users FOR EACH ROW EXECUTE FUNCTION dawdle()`);
    const codes: string[] = [];
    const query = (sql: string, values?: unknown[]) =>
      replica.query(sql, values).catch((error) => {
        codes.push(error.code);
        throw error;
      });
    const batches =
      shared === "usernames"
        ? [
            [texts("a", "1@x"), texts("b", "2@x")],
            [texts("b", "3@x"), texts("a", "4@x")],
          ]
        : [
            [texts("a", "1@x"), texts("b", "2@x")],
            [texts("c", "2@x"), texts("d", "1@x")],
          ];
    const outcomes = await Promise.all(
      batches.flatMap((batch) => batch.map(createUserStore({ ...replica, query }).create)),
    );
    await replica.close();
    await own.drop();
    expect(outcomes.filter((outcome) => "id" in outcome)).toHaveLength(2);
    expect(codes).not.toContain("40P01");
  },
);

test.each([1, 3])("PostgreSQL reuses its plans for batches of %i", async (size) => {
  const one = createDatabase({ url: database.url, poolSize: 1, logger: captureLogs().logger });
  onTestFinished(one.close);
  const store = createUserStore(one);
  // On a table of a few pages, any plan would do.
  await one.query(
    `INSERT INTO users (username, email, full_name, username_key, email_key, full_name_key)
     SELECT name, name, '', name, name, '' FROM generate_series(1, 5000) n, concat($1::text, n) name`,
    [`many${size}-`],
  );
  await one.query("ANALYZE users");
  const operations = [
    () => store.get("1"),
    () => store.list({}, "0", 51),
    () => store.create(texts(randomUUID().slice(0, 13))),
  ];
  // Statements are prepared again each second, so a slow machine may need more than one try.
  async function countReused() {
    for (const operation of operations)
      for (let run = 0; run < 7; run++) await Promise.all(Array.from({ length: size }, operation));
    return (await one.query("SELECT FROM pg_prepared_statements WHERE generic_plans > 0")).length;
  }
  await expect.poll(countReused).toBe(operations.length);
});
