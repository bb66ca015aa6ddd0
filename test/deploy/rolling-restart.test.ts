import { once } from "node:events";
import { rmSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, test } from "vitest";
import { createUserClient } from "../../src/client/index.js";
import { CHECKOUT, start } from "../support/commands.js";
import { createTestDatabase, type TestDatabase } from "../support/database.js";
import { freePort, runCli, scratchFolder, startProcess } from "../support/process.js";
import { eventually } from "../support/wait.js";

const SERVICES = ["user", "caller", "gateway"] as const;
const CLIENTS = 12;
const scratch = scratchFolder();
const target = createServer((_request, response) => setTimeout(() => response.end("ok"), 20));
/** The variables of deploy/haproxy.cfg. Without retries, HAProxy cannot hide a refused connection. */
const haproxyEnv: Record<string, string> = { CONNECT_RETRIES: "0" };
const replicas = new Map<string, Awaited<ReturnType<typeof startProcess>>>();
let haproxy: ReturnType<typeof start>;
let database: TestDatabase;
let key: string;

const balanced = (service: string) => `http://${haproxyEnv[`${service.toUpperCase()}_BIND`]}`;

async function startReplica(service: (typeof SERVICES)[number], number: number, WORKERS = "1") {
  const name = `${service.toUpperCase()}_${number}`;
  const replica = await startProcess(service, {
    PORT: haproxyEnv[name].split(":")[1],
    DATABASE_URL: database.url,
    DATA_DIR: join(scratch, name),
    WORKERS,
    LOG_LEVEL: "warn",
    SHUTDOWN_DELAY_MS: "3000",
    USER_SERVICE_URL: balanced("user"),
    CALLER_SERVICE_URL: balanced("caller"),
    TRUSTED_PROXIES: "127.0.0.1/32",
    INTERNAL_CIDRS: "127.0.0.1/32",
    RATE_LIMIT_PER_MINUTE: "0",
    CALLER_ALLOW_CIDRS: "127.0.0.1/32",
    CALLER_HOST_RATE: "0",
    CALLER_TIMEOUT_MS: "10000",
  });
  replicas.set(name, replica);
  await eventually(async () => (await fetch(`${replica.url}/readyz`)).ok);
  return replica;
}

/** Waits until HAProxy sends the replica real requests, and not just checks. */
function takesTraffic({ url }: { url: string }) {
  const served = /^\w+_count\{[^}]*(Service|\/api\/v1)[^}]*\} [1-9]/m;
  return eventually(async () => served.test(await (await fetch(`${url}/metrics`)).text()));
}

beforeAll(async () => {
  database = await createTestDatabase();
  await once(target.listen(0, "127.0.0.1"), "listening");
  const env = { DATABASE_URL: database.url };
  key = (await runCli(["keys", "create", "--name", "load"], env)).stdout.trim();
  for (const service of SERVICES) {
    for (const suffix of ["BIND", 1, 2]) {
      haproxyEnv[`${service.toUpperCase()}_${suffix}`] = `127.0.0.1:${await freePort()}`;
    }
    await Promise.all([startReplica(service, 1), startReplica(service, 2)]);
  }
  haproxy = start("haproxy", ["-db", "-n", "500", "-f", join(CHECKOUT, "deploy/haproxy.cfg")], {
    env: { ...haproxyEnv, PATH: `${process.env.PATH}:/usr/sbin` },
  });
  await eventually(async () => (await fetch(`${balanced("gateway")}/readyz`)).ok);
});

afterAll(async () => {
  await haproxy?.stop();
  await Promise.all([...replicas.values()].map((replica) => replica.stop("SIGKILL")));
  target.close();
  await database.drop();
  rmSync(scratch, { recursive: true });
});

/** Clients that never retry. Their writes have no idempotency key, so the gateway does not either. */
function startLoad(prefix: string) {
  const tally = {
    requests: 0,
    failures: [] as string[],
    userIds: [] as string[],
    callIds: [] as string[],
  };
  const users = createUserClient({ baseUrl: balanced("user"), protocol: "grpc" });
  const url = `http://127.0.0.1:${(target.address() as AddressInfo).port}/`;
  let going = true;

  async function post(path: string, body: object) {
    tally.requests++;
    const response = await fetch(`${balanced("gateway")}/api/v1/${path}`, {
      method: "POST",
      headers: { authorization: `Bearer ${key}` },
      body: JSON.stringify(body),
    });
    if (!response.ok) throw new Error(`${path}: ${response.status} ${await response.text()}`);
    return response.json();
  }

  async function client(number: number) {
    for (let round = 0; going; round++) {
      const username = `${prefix}-${number}-${round}`;
      try {
        const { id } = await post("users", { username, email: `${username}@example.com` });
        tally.userIds.push(id);
        tally.requests++;
        await users.getUser({ id });
        tally.callIds.push((await post("calls", { url })).call_id);
      } catch (error) {
        tally.failures.push(`${error}`);
        await sleep(10);
      }
    }
  }

  const clients = Promise.all(Array.from({ length: CLIENTS }, (_, number) => client(number)));
  return {
    tally,
    async stop() {
      going = false;
      await clients;
    },
  };
}

// The second run stops what the first has started, so replicas of both kinds stop and start.
test.for(["2", "1"])("a rolling restart to %s workers each fails no request", async (workers) => {
  await database.query("TRUNCATE users, call_logs");
  const { tally, stop } = startLoad(`rolling${workers}`);
  try {
    await Promise.all([...replicas.values()].map(takesTraffic));
    for (const service of SERVICES) {
      for (const number of [1, 2]) {
        expect(await replicas.get(`${service.toUpperCase()}_${number}`)?.stop()).toBe(0);
        await takesTraffic(await startReplica(service, number, workers));
      }
    }
  } finally {
    await stop();
  }
  console.log(`${tally.requests} requests, ${tally.failures.length} failed`);
  expect(tally.failures).toEqual([]);
  expect(await database.query("SELECT 1 FROM users")).toHaveLength(tally.userIds.length);
  const stored = async () =>
    (await database.query("SELECT id FROM call_logs")).map(({ id }) => id).sort();
  await expect.poll(stored).toEqual(tally.callIds.sort());
});

test("the same load does notice a replica that is killed outright", async () => {
  const { tally, stop } = startLoad("killed");
  try {
    await expect.poll(() => tally.callIds.length).toBeGreaterThan(CLIENTS);
    await replicas.get("CALLER_1")?.stop("SIGKILL");
    await expect.poll(() => tally.failures.length).toBeGreaterThan(0);
  } finally {
    await stop();
  }
});
