import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { allClients, type Client, Refusal } from "../support/clients.js";
import { startOwnPostgres } from "../support/database.js";
import { startHttpServer } from "../support/http.js";
import { startTcpProxy } from "../support/tcp-proxy.js";
import { eventually } from "../support/wait.js";
import { SEED, startCluster } from "./cluster.js";

const EXPECTED = ["DATABASE_UNAVAILABLE", "BACKEND_UNAVAILABLE", "KEYS_UNAVAILABLE"];

test(`nothing acknowledged is lost while the database and the services fail (SEED=${SEED})`, async () => {
  const postgres = await startOwnPostgres();
  const proxy = await startTcpProxy(postgres.url);
  const target = await startHttpServer((_request, response) => response.end("ok"));
  onTestFinished(
    async () => void (await Promise.all([proxy.close(), postgres.stop(), target.stop()])),
  );
  const cluster = await startCluster(proxy.url, { CALLER_TIMEOUT_MS: "20000" });
  const all = allClients({ ...cluster.apps, auth: cluster.auth });
  const clients = [
    "REST",
    "REST through the gateway",
    "Connect JSON",
    "gRPC-Web through the gateway",
  ].map((name) => all[name]);

  const refusals: Record<string, number> = {};
  /** A refusal must be one that an outage explains. One without a reason is a lost connection. */
  function note(error: Error & { code?: string }) {
    const reason = error instanceof Refusal ? error.reason : undefined;
    if (reason !== undefined) expect(EXPECTED).toContain(reason);
    else
      expect(`${error.code} ${error.message}`).toMatch(
        /ECONN|EPIPE|hang up|aborted|terminated|fetch failed/,
      );
    refusals[reason ?? "connection lost"] = (refusals[reason ?? "connection lost"] ?? 0) + 1;
    return sleep(50, undefined);
  }
  async function insist(client: Client, rpc: string, request: object) {
    for (;;) {
      const reply = await client.call(rpc, request).catch(note);
      if (reply !== undefined) return reply;
    }
  }

  let running = true;
  const users = new Map<string, string>();
  const calls: string[] = [];
  async function work(client: Client, worker: number) {
    for (let n = 0; running; n++) {
      const username = `w${worker}-${n}`;
      const { id } = (
        await insist(client, "CreateUser", {
          username,
          email: `${username}@x`,
          request_id: username,
        })
      ).user;
      await insist(client, "UpdateUser", { id, full_name: username });
      users.set(id, username);
      expect((await insist(client, "GetUser", { id })).user.full_name).toBe(username);
      expect((await insist(client, "ListUsers", { username })).users).toHaveLength(1);
    }
  }
  async function call(client: Client) {
    while (running) calls.push((await insist(client, "CallExternal", { url: target.url })).call_id);
  }

  const stopReading = new AbortController();
  const events: string[] = [];
  let token = "";
  async function follow() {
    for (let turn = 0; !stopReading.signal.aborted; turn++) {
      try {
        for await (const event of clients[turn % clients.length].watch(token, stopReading.signal)) {
          token = event.resume_token;
          if (event.type !== "checkpoint") events.push(`${event.type} ${event.user_id}`);
        }
      } catch (error) {
        await note(error);
      }
    }
  }
  const reader = follow();
  await eventually(() => token !== "");
  const load = Promise.all([...clients, ...clients].map(work).concat(clients.map(call)));
  load.catch(() => {});

  const outage = (begin: () => unknown, ms: number, end: () => unknown) => async () => {
    await begin();
    await sleep(ms);
    await end();
  };
  const faults = [
    outage(postgres.crash, 500, postgres.start),
    outage(proxy.hang, 6000, proxy.recover),
    outage(proxy.refuse, 1000, proxy.recover),
    proxy.dropConnections,
    ...(["user", "caller", "gateway"] as const).map((name) => () => cluster.killAndRestart(name)),
  ];
  for (const round of fc.sample(fc.shuffledSubarray(faults, { minLength: faults.length }), {
    seed: SEED,
    numRuns: 2,
  })) {
    for (const fault of round) {
      const before = users.size;
      await Promise.race([load, eventually(() => users.size > before + 20)]);
      await fault();
    }
  }
  running = false;
  await load;

  const stored = await postgres.query("SELECT 'usr_' || id AS id, full_name, version FROM users");
  expect(new Map(stored.map(({ id, full_name }) => [id, full_name]))).toEqual(users);
  // An update that was refused may have been committed, so the versions say how many there were.
  const changes = stored.flatMap(({ id, version }) => [
    `created ${id}`,
    ...Array(version - 1).fill(`updated ${id}`),
  ]);
  await eventually(() => events.length >= changes.length);
  stopReading.abort();
  await reader;
  expect(events.sort()).toEqual(changes.sort());
  await eventually(async () =>
    expect(
      await postgres.query("SELECT count(*)::int FROM call_logs WHERE id = ANY ($1)", [calls]),
    ).toEqual([{ count: calls.length }]),
  );
  expect(Object.keys(refusals)).toEqual(
    expect.arrayContaining(["DATABASE_UNAVAILABLE", "BACKEND_UNAVAILABLE"]),
  );
  await cluster.expectCleanExit();
  console.log({ users: users.size, calls: calls.length, events: events.length, refusals });
}, 300_000);
