import pg from "pg";
import { afterAll, beforeAll, expect, test } from "vitest";
import { restClient } from "../../../support/clients.js";
import { type OwnPostgres, startOwnPostgres } from "../../../support/database.js";
import { ask } from "../../../support/http.js";
import { startProcess } from "../../../support/process.js";
import { startTcpProxy, type TcpProxy } from "../../../support/tcp-proxy.js";
import { eventually } from "../../../support/wait.js";

let postgres: OwnPostgres;
let proxy: TcpProxy;
let user: Awaited<ReturnType<typeof startProcess>>;
beforeAll(async () => {
  postgres = await startOwnPostgres();
  proxy = await startTcpProxy(postgres.url);
  await proxy.refuse();
  user = await startProcess("user", { DATABASE_URL: proxy.url });
});
afterAll(async () => {
  expect(await user.stop()).toBe(0);
  await proxy.close();
  await postgres.stop();
});

const list = () => ask(user.url, "/api/v1/users");
const recovered = () =>
  eventually(
    async () => (await list()).status === 200 && (await ask(user.url, "/readyz")).status === 200,
  );

async function expectAway() {
  const [api, health, healthz, readyz] = await Promise.all([
    list(),
    ...["/health", "/healthz", "/readyz"].map((path) => ask(user.url, path)),
  ]);
  expect(api).toMatchObject({
    status: 503,
    headers: { "retry-after": "1" },
    json: { reason: "DATABASE_UNAVAILABLE" },
  });
  expect([health.status, healthz.status, healthz.text, readyz.status]).toEqual([
    200,
    503,
    "db unhealthy\n",
    503,
  ]);
}

test("a service that starts before its database answers 503, then migrates", async () => {
  await expectAway();
  await proxy.recover();
  await recovered();
});

test("a database that stops answering gives 503, then service returns", async () => {
  proxy.hang();
  await expectAway();
  await proxy.recover();
  await recovered();
});

test("a lost busy connection gives 503, and a write that times out is cancelled", async () => {
  const locker = new pg.Client(postgres.url);
  await locker.connect();
  await locker.query("BEGIN; LOCK TABLE users");
  const waiting = async () =>
    (
      await postgres.query(
        "SELECT FROM pg_locks WHERE relation = 'users'::regclass AND NOT granted",
      )
    ).length;

  expect(
    (await ask(user.url, "/api/v1/users", { body: { username: "late", email: "late@x" } })).status,
  ).toBe(503);
  await eventually(async () => (await waiting()) === 0);

  const busy = list();
  await eventually(async () => (await waiting()) === 1);
  proxy.dropConnections();
  expect((await busy).status).toBe(503);
  await locker.end();
  await recovered();
  expect((await list()).json.users).toEqual([]);
});

test("a feed and an idempotency key survive a database crash", async () => {
  const client = restClient({ user: user.url, caller: "" });
  const stop = new AbortController();
  const feed = client.watch("", stop.signal)[Symbol.asyncIterator]();
  await feed.next();
  const request = { username: "before", email: "before@x", request_id: "k" };
  const before = await client.call("CreateUser", request);

  await postgres.crash();
  await expectAway();
  await postgres.start();
  await recovered();

  expect(await eventually(() => client.call("CreateUser", request))).toEqual(before);
  const after = await eventually(() =>
    client.call("CreateUser", { username: "after", email: "after@x", request_id: "l" }),
  );
  const seen = [];
  while (seen.length < 2) {
    const { type, user_id } = (await feed.next()).value;
    if (type !== "checkpoint") seen.push(user_id);
  }
  expect(seen).toEqual([before.user.id, after.user.id]);
  stop.abort();
});
