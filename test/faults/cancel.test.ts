import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { TLSSocket } from "node:tls";
import pg from "pg";
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from "vitest";
import { open, withParameters } from "../kit/postgres/open.js";
import { type Authority, createAuthority, type Identity } from "../support/certificates.js";
import { createTestDatabase, type TestDatabase } from "../support/database.js";
import { pgbouncer, startPgBouncer } from "../support/pgbouncer.js";
import { eventually } from "../support/wait.js";

const AWAY = { reason: "DATABASE_UNAVAILABLE" };
const SOON = { timeoutMs: 500 };
let database: TestDatabase;
let ca: Authority;
let identity: Identity;
beforeAll(async () => {
  database = await createTestDatabase();
  ca = await createAuthority();
  identity = await ca.issue(["db.test"]);
});
beforeEach(() =>
  database.query("DROP TABLE IF EXISTS items; CREATE TABLE items AS SELECT 1 AS id"),
);
afterAll(async () => {
  ca.remove();
  await database.drop();
});

async function hold(url: string, sql: string) {
  const client = new pg.Client(url).on("error", () => {});
  await client.connect();
  onTestFinished(() => client.end());
  await client.query(`BEGIN; ${sql}`);
  return () => client.query("COMMIT");
}

async function expectCancelled(url: string) {
  const release = await hold(database.url, "SELECT FROM items FOR UPDATE");
  const pool = open(url);
  const remove = () => pool.query("DELETE FROM items WHERE id = $1", [1], SOON);
  await Promise.all([1, 2, 3].map(() => expect(remove()).rejects.toMatchObject(AWAY)));
  const waiting = `SELECT FROM pg_stat_activity
    WHERE datname = current_database() AND wait_event_type = 'Lock'`;
  await eventually(async () => (await database.query(waiting)).length === 0);
  await release();
  expect(await pool.query("SELECT id FROM items FOR UPDATE")).toEqual([{ id: 1 }]);
}

test("a cancel passes a router that takes only TLS, and routes by name", async () => {
  const { hostname, port } = new URL(database.url);
  const router = createServer((socket) => {
    socket
      .on("error", () => {})
      .once("data", (request) => {
        if (request.readInt32BE(4) !== 80877103) return socket.destroy();
        socket.write("S");
        const secure = new TLSSocket(socket, {
          isServer: true,
          cert: identity.cert,
          key: identity.key,
        });
        secure
          .on("error", () => {})
          .once("secure", () => {
            if (secure.servername !== "db.test") return secure.destroy();
            secure.pipe(connect(Number(port), hostname).on("error", () => {})).pipe(secure);
          });
      });
  });
  await once(router.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void router.close());
  const address = `host=db.test&hostaddr=127.0.0.1&port=${(router.address() as AddressInfo).port}`;
  const tls = `sslmode=verify-full&sslrootcert=${ca.certFile}&channel_binding=disable`;
  await expectCancelled(withParameters(database.url, `${address}&${tls}`));
});

describe.skipIf(pgbouncer === undefined)("behind PgBouncer, a DELETE that times out", () => {
  test.each([false, true])("on a row lock is cancelled (TLS: %s)", async (secure) => {
    const pooler = await startPgBouncer(database.url, { tls: secure ? identity : undefined });
    onTestFinished(pooler.stop);
    await expectCancelled(pooler.route(database.url));
  });

  test("in PgBouncer's own queue does not commit when its turn comes", async () => {
    const pooler = await startPgBouncer(database.url, { poolSize: 1 });
    onTestFinished(pooler.stop);
    const pool = open(withParameters(pooler.route(database.url), "query_timeout=1000"));
    await eventually(() => pool.query("SELECT 1"));
    const release = await hold(pooler.route(database.url), "SELECT 1");
    await expect(pool.query("DELETE FROM items WHERE id = $1", [1])).rejects.toMatchObject(AWAY);
    await release();
    // The one server connection serves the queue in order, so this comes after the DELETE.
    expect(await eventually(() => pool.query("SELECT id FROM items FOR UPDATE"))).toEqual([
      { id: 1 },
    ]);
  });
});
