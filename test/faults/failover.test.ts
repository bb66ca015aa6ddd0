import { once } from "node:events";
import { createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { open, withParameters } from "../kit/postgres/open.js";
import { allClients, type Client, Refusal } from "../support/clients.js";
import { createTestDatabase } from "../support/database.js";
import { startHttpServer } from "../support/http.js";
import { startPostgresServer } from "../support/postgres-server.js";
import { startTcpProxy } from "../support/tcp-proxy.js";
import { eventually } from "../support/wait.js";
import { startCluster } from "./cluster.js";
import { makeSynchronous, reconfigure, startPair, urlOfAll } from "./server-pair.js";

vi.mock("node:dns/promises", async (original) => ({
  ...(await original()),
  lookup: async () => ["127.0.0.3", "127.0.0.2", "127.0.0.1"].map((address) => ({ address })),
}));

test("a standby is promoted under load, and nothing acknowledged is lost", async () => {
  const [old, next] = await startPair(true);
  await makeSynchronous(old);
  const target = await startHttpServer((_request, response) => response.end("ok"));
  onTestFinished(target.stop);
  const cluster = await startCluster(urlOfAll([old, next], "read-write"), {
    CALLER_TIMEOUT_MS: "20000",
  });
  const all = allClients({ ...cluster.apps, auth: cluster.auth });
  const clients = [all.REST, all["REST through the gateway"], all["Connect JSON"]];

  let refusals = 0;
  function note(error: unknown) {
    if (!(error instanceof Refusal && /_UNAVAILABLE$/.test(error.reason ?? ""))) throw error;
    refusals++;
    return sleep(50, undefined);
  }
  async function insist(client: Client, rpc: string, request: object) {
    return (await client.call(rpc, request).catch(note)) ?? insist(client, rpc, request);
  }

  let running = true;
  const users: string[] = [];
  const calls: string[] = [];
  async function work(client: Client, worker: number) {
    for (let n = 0; running; n++) {
      const username = `w${worker}-${n}`;
      const request = { username, email: `${username}@x`, request_id: username };
      users.push((await insist(client, "CreateUser", request)).user.id);
      calls.push((await insist(client, "CallExternal", { url: target.url })).call_id);
    }
  }

  const stopReading = new AbortController();
  const events: string[] = [];
  let token = "";
  async function follow() {
    while (!stopReading.signal.aborted) {
      try {
        for await (const event of all["Connect JSON"].watch(token, stopReading.signal)) {
          token = event.resume_token;
          if (event.type !== "checkpoint") events.push(event.user_id);
        }
      } catch (error) {
        if (!stopReading.signal.aborted) await note(error);
      }
    }
  }
  const reader = follow();
  await eventually(() => token !== "");
  const load = Promise.all([...clients, ...clients, ...clients].map(work));
  function progress() {
    const before = users.length;
    return Promise.race([load, reader, eventually(() => users.length > before + 150, 60_000)]);
  }

  await progress();
  await old.crash();
  await eventually(() => refusals > 0);
  await next.query("SELECT pg_promote()");
  await progress();
  // The first host answers again, and takes no writes. Then every connection has to be made anew.
  await old.follow(next.url);
  await next.query(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()`);
  await progress();
  running = false;
  await load;

  const stored = await next.query("SELECT 'usr_' || id AS id FROM users");
  expect(stored.map(({ id }) => id).sort()).toEqual(users.sort());
  await Promise.race([reader, eventually(() => events.length >= users.length)]);
  stopReading.abort();
  await reader;
  expect(events.sort()).toEqual(users);
  await eventually(async () => {
    const rows = await next.query("SELECT id FROM call_logs");
    expect(rows.map(({ id }) => id).sort()).toEqual(calls.sort());
  });
  await cluster.expectCleanExit();
  console.log({ users: users.length, calls: calls.length, refusals });
});

test("a commit that no synchronous standby confirms is not acknowledged", async () => {
  const primary = await startPostgresServer({ settings: { synchronous_standby_names: "absent" } });
  onTestFinished(primary.stop);
  const create = open(primary.url).query("CREATE TABLE items ()");
  await expect(create).rejects.toMatchObject({ reason: "DATABASE_UNAVAILABLE" });
  // The cancel ended the wait, so the server took it for a success.
  expect(await eventually(() => primary.query("TABLE items"))).toEqual([]);
});

test("connections leave a host that turns read-only or silent", async () => {
  const [first, second] = await startPair(false);
  const proxy = await startTcpProxy(second.url);
  onTestFinished(proxy.close);
  const PORT = "SELECT current_setting('port')::int AS port";
  const write = `CREATE TABLE t (); DROP TABLE t; ${PORT}`;
  const writers = ["any", "read-write"].map((target) => open(urlOfAll([first, proxy], target)));
  const reader = open(urlOfAll([first, proxy], "read-write"));
  for (const pool of [...writers, reader]) {
    const ports = await Promise.all([pool.query(PORT), pool.query(PORT), pool.query(PORT)]);
    expect(ports.flat()).toEqual(Array(3).fill({ port: first.port }));
  }

  await reconfigure(first, "default_transaction_read_only", "on");
  for (const pool of writers) expect(await pool.query(write)).toEqual([{ port: second.port }]);
  await expect.poll(() => reader.query(PORT)).toEqual([{ port: second.port }]);

  await reconfigure(first, "default_transaction_read_only", "off");
  await Promise.all([reader.query(PORT), reader.query(PORT), reader.query(PORT)]);
  proxy.hang();
  await expect(reader.query(PORT, [], { timeoutMs: 100 })).rejects.toThrow("unavailable");
  expect(await reader.query(PORT)).toEqual([{ port: first.port }]);
});

test("each address of a name is tried, and one that failed is not tried first again", async () => {
  const database = await createTestDatabase();
  onTestFinished(database.drop);
  let attempts = 0;
  const broken = createServer((socket) => {
    attempts++;
    socket.destroy();
  });
  await once(broken.listen(Number(new URL(database.url).port), "127.0.0.2"), "listening");
  onTestFinished(() => void broken.close());
  const pool = open(withParameters(database.url, "host=db.test&sslmode=disable"));
  await pool.transaction(() => pool.query("SELECT 1"));
  expect([attempts, pool.poolUse().open]).toEqual([1, 2]);
});
