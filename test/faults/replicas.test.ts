import { afterAll, beforeAll, expect, test } from "vitest";
import { createUserClient } from "../../src/client/index.js";
import { createTestDatabase, type TestDatabase } from "../support/database.js";
import { ask } from "../support/http.js";
import { startProcess } from "../support/process.js";
import { createKey, untilHealthy } from "../support/services.js";
import { eventually } from "../support/wait.js";

// Three processes of the user service behind one gateway, with no proxy in between.

type Process = Awaited<ReturnType<typeof startProcess>>;
const CLIENTS = 8;
let database: TestDatabase;
let replicas: Process[] = [];
let gateway: Process;
let headers: Record<string, string>;
let userId: string;
let created = 0;

async function startReplica(env = {}) {
  const replica = await startProcess("user", {
    DATABASE_URL: database.url,
    LOG_LEVEL: "warn",
    ...env,
  });
  await untilHealthy(replica);
  return replica;
}

async function rest(path: string, body?: object) {
  const { status, text, json } = await ask(gateway.url, `/api/v1/${path}`, { body, headers });
  if (status >= 300) throw new Error(`${path}: ${status} ${text}`);
  return json;
}

/** The gateway never repeats this once a replica has read it. */
function write() {
  const username = `u${created++}`;
  return rest("users", { username, email: `${username}@example.com` });
}

async function servedBy({ url }: Process) {
  const counts = (await ask(url, "/metrics")).text.matchAll(
    /^\w+_count\{.*UserService.*\} (\d+)/gm,
  );
  return [...counts].reduce((sum, [, count]) => sum + Number(count), 0);
}

/** Runs clients that never retry for as long as `during` takes. */
async function underLoad(requests: (() => Promise<unknown>)[], during: () => Promise<unknown>) {
  const failures: string[] = [];
  let sent = 0;
  let going = true;
  const clients = Array.from({ length: CLIENTS }, async () => {
    while (going)
      await requests[sent++ % requests.length]().catch((error) => failures.push(`${error}`));
  });
  try {
    await during();
  } finally {
    going = false;
    await Promise.all(clients);
  }
  console.log(`${sent} requests, ${failures.length} failed`);
  return failures;
}

function reads() {
  const users = createUserClient({ baseUrl: gateway.url, protocol: "grpc" });
  return [
    () => rest(`users/${userId}`),
    () => rest("users?page_size=1"),
    () => users.getUser({ id: userId }),
  ];
}

async function untilEachServes(count: number, some = replicas) {
  const before = await Promise.all(some.map(servedBy));
  for (const [index, replica] of some.entries())
    await eventually(async () => (await servedBy(replica)) >= before[index] + count);
}

beforeAll(async () => {
  database = await createTestDatabase();
  headers = { authorization: `Bearer ${await createKey(database.url)}` };
  // One drains first, and the others close their ports at once.
  replicas = await Promise.all(
    ["2000", "0", "0"].map((SHUTDOWN_DELAY_MS) => startReplica({ SHUTDOWN_DELAY_MS })),
  );
  gateway = await startProcess("gateway", {
    DATABASE_URL: database.url,
    USER_SERVICE_URL: replicas.map(({ url }) => url).join(),
    CALLER_SERVICE_URL: replicas[0].url,
    INTERNAL_CIDRS: "127.0.0.1/32",
    RATE_LIMIT_PER_MINUTE: "0",
    LOG_LEVEL: "warn",
  });
  await eventually(() => rest("users"));
  userId = (await write()).id;
});

afterAll(async () => {
  await Promise.all([gateway, ...replicas].map((one) => one?.stop("SIGKILL")));
  await database.drop();
});

test("each replica gets within 20% of an equal share", async () => {
  expect(await underLoad([...reads(), write], () => untilEachServes(500))).toEqual([]);
  const counts = await Promise.all(replicas.map(servedBy));
  console.log(`calls to each replica: ${counts.join(", ")}`);
  const share = counts.reduce((sum, count) => sum + count) / counts.length;
  for (const count of counts) expect(Math.abs(count - share) / share).toBeLessThan(0.2);
});

test("a rolling restart fails no request, and runs none twice", async () => {
  const failures = await underLoad([...reads(), write], async () => {
    for (const [index, replica] of replicas.entries()) {
      expect(await replica.stop()).toBe(0);
      replicas[index] = await startReplica({ PORT: replica.port });
    }
    await untilEachServes(20);
  });
  expect(failures).toEqual([]);
  expect(await database.query("SELECT 1 FROM users")).toHaveLength(created);
});

test.for(["SIGSTOP", "SIGKILL"] as const)("%s of a replica fails no read", async (signal) => {
  const [victim, ...others] = replicas;
  const failures = await underLoad(reads(), async () => {
    await untilEachServes(50);
    victim.child.kill(signal);
    await untilEachServes(100, others);
    const left = /^twotier_backend_replicas\{backend="user.* 2$/m;
    await eventually(async () => left.test((await ask(gateway.url, "/metrics")).text));
  });
  victim.child.kill("SIGCONT");
  expect(failures).toEqual([]);
});
