import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { createApiKeyStore } from "../../src/gateway/keys/key-store.js";
import { keysSchema } from "../../src/gateway/keys/schema.js";
import { migrate } from "../../src/kit/postgres/migrator.js";
import { createCallInserter } from "../../src/services/caller/store/insert.js";
import { cleanFields, userFields } from "../../src/services/user/domain/fields.js";
import { createFeedStore } from "../../src/services/user/store/feed-store.js";
import { createImportStore } from "../../src/services/user/store/import-store.js";
import { createUserStore } from "../../src/services/user/store/user-store.js";
import { schemaOf } from "../kit/postgres/migration-fixtures.js";
import { open, withParameters } from "../kit/postgres/open.js";
import { makeRecords } from "../services/caller/journal/fixtures.js";
import { allClients, type Client, Refusal } from "../support/clients.js";
import { startHttpServer } from "../support/http.js";
import { pgbouncer, startPgBouncer } from "../support/pgbouncer.js";
import { startTcpProxy } from "../support/tcp-proxy.js";
import { eventually } from "../support/wait.js";
import { startCluster } from "./cluster.js";
import { makeSynchronous, startPair, urlOfAll } from "./server-pair.js";

// A statement times out after 4 s. A long stall outlasts a write and then the feed's publishing of it.
const SHORT_MS = 1000;
const LONG_MS = 10_000;

/** A primary and a synchronous standby, with a replication link that can be stalled. */
async function startReplicated() {
  const [primary, standby] = await startPair(true);
  const link = await startTcpProxy(primary.url);
  onTestFinished(link.close);
  await standby.follow(link.url);
  await makeSynchronous(primary);
  return { primary, standby, link };
}

async function behindPgBouncer({ url }: { url: string }) {
  const bouncer = await startPgBouncer(url, { poolSize: 20 });
  onTestFinished(bouncer.stop);
  return { url: bouncer.route(url) };
}

// The last stall of each run ends in a failover, and those before it end by themselves.
test.each([
  { caller: "quiet", stalls: [SHORT_MS, LONG_MS], pooled: false },
  { caller: "busy", stalls: [SHORT_MS, LONG_MS], pooled: pgbouncer !== undefined },
  { caller: "quiet", stalls: [LONG_MS / 2, SHORT_MS], pooled: pgbouncer !== undefined },
  { caller: "busy", stalls: [LONG_MS / 2, SHORT_MS], pooled: false },
])(
  "a failover loses nothing: $caller caller, stalls of $stalls ms, PgBouncer $pooled",
  async ({ caller, stalls, pooled }) => {
    const { primary, standby, link } = await startReplicated();
    const hosts = [primary, standby];
    const target = await startHttpServer((_request, response) => response.end("ok"));
    onTestFinished(target.stop);
    const cluster = await startCluster(
      urlOfAll(pooled ? await Promise.all(hosts.map(behindPgBouncer)) : hosts, "read-write"),
      { CALLER_TIMEOUT_MS: "20000" },
    );
    const { REST: rest, gRPC: grpc } = allClients({ ...cluster.apps, auth: cluster.auth });

    let refusals = 0;
    async function note(error: unknown) {
      if (!(error instanceof Refusal && /_UNAVAILABLE$/.test(error.reason ?? ""))) throw error;
      refusals++;
      await sleep(50);
    }
    async function insist(client: Client, rpc: string, request: object) {
      return (await client.call(rpc, request).catch(note)) ?? insist(client, rpc, request);
    }

    let running = true;
    const usernames: string[] = [];
    const calls: string[] = [];
    async function keepCreating(worker: number) {
      for (let n = 0; running; n++) {
        const username = `w${worker}-${n}`;
        const key = worker % 2 ? { request_id: username } : {};
        // A client without an idempotency key takes the 409 of its retry to mean "done".
        await insist(rest, "CreateUser", { username, email: `${username}@x`, ...key }).catch(
          (error) => expect([error.status, key]).toEqual([409, {}]),
        );
        usernames.push(username);
        await sleep(10);
      }
    }
    async function call() {
      calls.push((await insist(grpc, "CallExternal", { url: target.url })).call_id);
    }
    async function keepCalling() {
      while (running && caller === "busy") await call().then(() => sleep(10));
    }

    const stopReading = new AbortController();
    const announced: string[] = [];
    let token = "";
    async function follow() {
      while (!stopReading.signal.aborted) {
        try {
          for await (const event of grpc.watch(token, stopReading.signal)) {
            token = event.resume_token;
            if (event.type !== "checkpoint") announced.push(event.user_id);
          }
        } catch (error) {
          // A feed that lost what it had announced ends with RESUME_TOKEN_EXPIRED, which fails here.
          if (!stopReading.signal.aborted) await note(error);
        }
      }
    }
    const reader = follow();
    onTestFinished(() => {
      running = false;
      stopReading.abort();
    });
    await eventually(() => token !== "");
    const load = Promise.all([...[0, 1, 2, 3].map(keepCreating), keepCalling(), keepCalling()]);
    const unlessFailed = (step: Promise<unknown>) => Promise.race([load, reader, step]);
    function progress() {
      const before = usernames.length;
      return unlessFailed(eventually(() => usernames.length > before + 30, 60_000));
    }

    for (const stallMs of stalls) {
      await link.recover();
      await progress();
      link.hang();
      await Promise.all(Array.from({ length: 20 }, call));
      await unlessFailed(sleep(stallMs));
    }
    await primary.crash();
    await link.refuse();
    await standby.query("SELECT pg_promote()");
    await progress();
    running = false;
    await load;

    const stored = await standby.query("SELECT 'usr_' || id AS id, username FROM users");
    expect(stored.map(({ username }) => username).sort()).toEqual(usernames.sort());
    await Promise.race([reader, eventually(() => announced.length >= stored.length)]);
    stopReading.abort();
    await reader;
    expect(announced.sort()).toEqual(stored.map(({ id }) => id).sort());
    await eventually(async () => {
      const rows = await standby.query("SELECT id FROM call_logs");
      expect(rows.map(({ id }) => id).sort()).toEqual(calls.sort());
    });
    await cluster.expectCleanExit();
    console.log({ stalls: stalls.length, creates: stored.length, calls: calls.length, refusals });
  },
);

test("no retry reports that its work is done before the standby has it", async () => {
  const { primary, link } = await startReplicated();
  const owner = open(primary.url);
  const folderOf = (name: string) => new URL(`../../migrations/${name}`, import.meta.url);
  for (const name of ["user", "caller"]) await migrate(owner, { name, folder: folderOf(name) });
  await migrate(owner, keysSchema);
  const shop = schemaOf({ "1.sql": "SELECT" });
  await migrate(owner, shop);
  await owner.query(`CREATE ROLE app LOGIN PASSWORD 'secret';
    GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO app`);
  const direct = Object.assign(new URL(primary.url), { username: "app", password: "secret" }).href;
  const urls = pgbouncer ? [direct, (await behindPgBouncer({ url: direct })).url] : [direct];

  const texts = (username: string) =>
    cleanFields(userFields, { username, email: `${username}@x`, fullName: "" });
  const claim = { key: Buffer.from("key"), fingerprint: Buffer.from("request") };
  const [call] = makeRecords(1);
  const retriesOn = (database) => {
    const users = createUserStore(database);
    // An import would wait for a minute.
    const impatient = {
      query: (sql, values, options) => database.query(sql, values, { ...options, timeoutMs: 2000 }),
    };
    return {
      create: () => users.create(texts("ada")),
      createOnce: () => users.createOnce(texts("bo"), claim),
      update: () => users.update("1", texts("ada"), [1]),
      delete: () => users.delete("2"),
      import: () => createImportStore(impatient).holdersOf([texts("ada")]),
      callLog: () => createCallInserter(database)([call]),
      revokeKey: () => createApiKeyStore(database).revoke("ci"),
      feed: () => createFeedStore(database).publish(),
      migrate: () => migrate(database, shop, { waitForReplication: true }),
    };
  };
  // After this, each of them finds nothing left to write.
  for (const work of Object.values(retriesOn(owner))) await work();

  const outcomes = (parameters: string) =>
    Promise.all(
      urls.flatMap((url) =>
        Object.entries(retriesOn(open(withParameters(url, parameters)))).map(([name, retry]) =>
          retry().then(
            () => [name, "done"],
            (error) => [name, error.reason ?? error.message],
          ),
        ),
      ),
    );
  const notAll = (wanted: string, found: string[][]) => found.filter(([, is]) => is !== wanted);
  link.hang();
  expect(notAll("DATABASE_UNAVAILABLE", await outcomes("query_timeout=2000"))).toEqual([]);
  expect(await open(direct).query("SELECT username FROM users")).toEqual([{ username: "ada" }]);

  // An operator's cancel makes a waiting commit succeed, with only a warning.
  const cancelled = owner.query("CREATE TABLE items ()", [], { timeoutMs: 60_000 }).catch((e) => e);
  const cancel = `SELECT pg_cancel_backend(pid) FROM pg_stat_activity
    WHERE wait_event = 'SyncRep' AND query LIKE 'CREATE TABLE items%'`;
  await eventually(async () => (await primary.query(cancel)).length > 0);
  expect(await cancelled).toMatchObject({ reason: "DATABASE_UNAVAILABLE" });

  await link.recover();
  await eventually(async () => expect(notAll("done", await outcomes(""))).toEqual([]));
});

test.skipIf(!pgbouncer)(
  "a PgBouncer whose server has died gives way to the next host",
  async () => {
    const [first, second] = await startPair(false);
    const bouncers = await Promise.all([first, second].map(behindPgBouncer));
    const PORT = "SELECT current_setting('port')::int AS port";
    const url = urlOfAll(bouncers, "read-write");
    const running = open(url);
    expect(await running.query(PORT)).toEqual([{ port: first.port }]);
    await first.crash();
    // Once PgBouncer has failed to reach its server, it rejects clients instead of queueing them.
    await eventually(() =>
      expect(open(bouncers[0].url).query(PORT)).rejects.toHaveProperty(
        "cause.message",
        expect.stringMatching(/server login|cannot connect/),
      ),
    );
    expect(await open(url).query(PORT)).toEqual([{ port: second.port }]);
    expect(await eventually(() => running.query(PORT))).toEqual([{ port: second.port }]);
  },
);
