import { eq, sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/node-postgres";
import { integer, pgTable, text, timestamp } from "drizzle-orm/pg-core";
import { Kysely, sql as kyselySql, PostgresDialect } from "kysely";
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from "vitest";
import { toDomainError } from "../../../src/kit/core/error-mapping.js";
import { asStatementError } from "../../../src/kit/index.js";
import { createTestDatabase, type TestDatabase } from "../../support/database.js";
import { type PgBouncer, pgbouncer, startPgBouncer } from "../../support/pgbouncer.js";
import { startTcpProxy } from "../../support/tcp-proxy.js";
import { schemaOf, site } from "./migration-fixtures.js";
import { open, withParameters } from "./open.js";

const notes = pgTable("notes", {
  id: integer().primaryKey(),
  body: text(),
  at: timestamp({ withTimezone: true, mode: "string" }),
});
const kyselyOn = ({ pool }) => new Kysely({ dialect: new PostgresDialect({ pool }) });
const fail = () => Promise.reject(new Error("changed my mind"));

let server: TestDatabase;
let bouncer: PgBouncer | undefined;
beforeAll(async () => {
  server = await createTestDatabase();
  await server.query(`CREATE SCHEMA shop;
    CREATE TABLE shop.notes (id int PRIMARY KEY, body text, at timestamptz)`);
  if (pgbouncer) bouncer = await startPgBouncer(inject("postgresUrl"));
});
afterAll(async () => {
  bouncer?.stop();
  await server.drop();
});
const stored = async () =>
  (await server.query("SELECT id FROM shop.notes ORDER BY 1")).map(({ id }) => id);

describe.each(pgbouncer ? ["directly", "behind PgBouncer"] : ["directly"])("ORMs, %s", (way) => {
  // The table is found only if the search path reaches each statement.
  async function start(poolSize = 2, parameters = "") {
    await server.query("DELETE FROM shop.notes");
    const url = way === "directly" ? server.url : bouncer.route(server.url);
    const database = open(withParameters(url, `search_path=shop${parameters}`), {}, poolSize);
    return { database, kysely: kyselyOn(database), orm: drizzle(database.pool) };
  }

  test("rows and row counts arrive as they do from pg", async () => {
    const { kysely, orm, database } = await start();
    const at = "2020-01-02 03:04:05.678901+00";
    expect((await orm.insert(notes).values([{ id: 1, at }, { id: 2 }])).rowCount).toBe(2);
    const updated = await kysely.updateTable("notes").set({ body: "it's" }).executeTakeFirst();
    expect(updated.numUpdatedRows).toBe(2n);
    const prepared = orm.select().from(notes).where(eq(notes.id, 1)).prepare("one_note");
    for (let n = 0; n < 5; n++) {
      expect(await prepared.execute()).toEqual([{ id: 1, body: "it's", at }]);
    }
    await kysely.destroy();
    expect(await database.ping()).toBe(true);
  });

  test("transactions commit and roll back, many at once, within the pool's size", async () => {
    const { kysely, orm, database } = await start();
    const write = (id: number) =>
      id % 2
        ? kysely.transaction().execute(async (inside) => {
            await inside.insertInto("notes").values({ id }).execute();
            if (id > 4) await fail();
          })
        : orm.transaction(async (inside) => {
            await Promise.all([inside.insert(notes).values({ id }), inside.select().from(notes)]);
            if (id > 4) await fail();
          });
    await Promise.allSettled([5, 1, 6, 2, 7, 3, 8, 4].map(write));
    expect(await stored()).toEqual([1, 2, 3, 4]);
    const { open, idle } = database.poolUse();
    expect(open).toBeLessThanOrEqual(2);
    expect(idle).toBe(open);
  });

  test("a transaction gets the isolation level and the access mode that it asks for", async () => {
    const { kysely, orm } = await start();
    const { rows } = await kysely
      .transaction()
      .setIsolationLevel("serializable")
      .execute((inside) => kyselySql`SHOW transaction_isolation`.execute(inside));
    expect(rows).toEqual([{ transaction_isolation: "serializable" }]);
    const error = await orm
      .transaction((inside) => inside.insert(notes).values({ id: 1 }), { accessMode: "read only" })
      .catch(toDomainError);
    expect(error).toMatchObject({ httpStatus: 500, cause: { code: "25006" } });
  });

  test("a transaction whose failed statement was ignored is not reported as committed", async () => {
    const { orm } = await start();
    const outcome = orm.transaction(async (inside) => {
      await inside.insert(notes).values({ id: 1 });
      const error = await inside.insert(notes).values({ id: 1 }).catch(asStatementError);
      expect(error).toMatchObject({ constraint: "notes_pkey" });
    });
    await expect(outcome).rejects.toHaveProperty(
      "cause.message",
      expect.stringMatching("rolled back"),
    );
  });

  test("both share a transaction with plain SQL, and their own become savepoints", async () => {
    const { database } = await start(1);
    let late: ReturnType<typeof kyselyOn>;
    async function work(transaction) {
      const orm = drizzle(transaction.pool);
      late = kyselyOn(transaction);
      await transaction.query("INSERT INTO notes VALUES (1)");
      await orm.transaction((inside) => inside.insert(notes).values({ id: 2 }));
      const clash = orm.transaction(async (inside) => {
        await inside.insert(notes).values({ id: 9 });
        await inside.insert(notes).values({ id: 1 });
      });
      await expect(clash).rejects.toThrow();
      await late
        .transaction()
        .execute((inside) => inside.insertInto("notes").values({ id: 3 }).execute());
      expect(await stored()).toEqual([]);
    }
    await expect(database.transaction((inside) => work(inside).then(fail))).rejects.toThrow("mind");
    expect(await stored()).toEqual([]);
    await database.transaction(work);
    await expect(late.deleteFrom("notes").execute()).rejects.toThrow("has ended");
    expect(await stored()).toEqual([1, 2, 3]);
  });

  test("a statement that takes too long is a 503", async () => {
    const { orm } = await start(1, "&query_timeout=500");
    const outcome = orm.transaction((inside) => inside.execute(sql`SELECT pg_sleep(20)`));
    expect(await outcome.catch(toDomainError)).toMatchObject({ reason: "DATABASE_UNAVAILABLE" });
  });

  test("a bug's error has the statement and the caller, and not the values", async () => {
    const { kysely, orm } = await start();
    const twice = [1, 1].map((id) => ({ id, body: "secret" }));
    async function withDrizzle() {
      await orm.insert(notes).values(twice);
    }
    async function withKysely() {
      await kysely.insertInto("notes").values(twice).execute();
    }
    for (const caller of [withDrizzle, withKysely]) {
      const { cause } = await caller().catch(toDomainError);
      expect(cause.statement).toMatch(/^insert into "notes"/);
      expect(cause.stack).toContain(caller.name);
      expect(JSON.stringify([cause, cause.stack])).not.toContain("secret");
    }
  });
});

test("a connection that is lost at BEGIN goes back to the pool", async () => {
  const proxy = await startTcpProxy(server.url);
  onTestFinished(proxy.close);
  const database = open(proxy.url, {}, 1);
  const select = () => drizzle(database.pool).transaction((inside) => inside.execute("SELECT 1"));
  await select();
  proxy.dropConnections();
  expect(await select().catch(toDomainError)).toMatchObject({ httpStatus: 503 });
  expect((await select()).rowCount).toBe(1);
});

test.each(["SET timezone = 'Asia/Tokyo'", "BEGIN; SET LOCAL timezone = 'Asia/Tokyo'"])(
  "what a client leaves behind with %s does not reach the next",
  async (statement) => {
    const { pool } = open(server.url, {}, 1);
    const client = await pool.connect();
    await client.query(statement);
    client.release();
    await expect(client.query("SELECT 1")).rejects.toThrow("released");
    expect((await pool.query("SHOW timezone")).rows).toEqual([{ TimeZone: "UTC" }]);
  },
);

test("a service's pool is unavailable until its migrations have run", async () => {
  const service = (await site()).service(schemaOf({ "1.sql": "CREATE TABLE notes ()" }));
  await expect(service.pool.query("TABLE notes")).rejects.toMatchObject({ httpStatus: 503 });
  await service.firstAttempt;
  expect((await service.pool.query("TABLE notes")).rowCount).toBe(0);
});

test("a client hears notifications, and is told that callbacks are not supported", async () => {
  const { pool } = open(server.url);
  const client = await pool.connect();
  const heard = new Promise((resolve) => client.on("notification", resolve));
  await client.query("LISTEN news");
  await pool.query("NOTIFY news, 'hello'");
  expect(await heard).toMatchObject({ payload: "hello" });
  client.release();
  await expect(pool.query("SELECT 1", [], () => {})).rejects.toThrow("callbacks");
});
