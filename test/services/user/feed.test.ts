import { afterAll, beforeAll, expect, test } from "vitest";
import { EventType } from "../../../src/gen/user/v1/user_pb.js";
import { RequestContext } from "../../../src/kit/core/context.js";
import { canceled } from "../../../src/kit/core/errors.js";
import { createDatabase } from "../../../src/kit/postgres/database.js";
import { createFeed } from "../../../src/services/user/domain/feed.js";
import { createFeedStore } from "../../../src/services/user/store/feed-store.js";
import { pruneUserTables } from "../../../src/services/user/store/housekeeping.js";
import { createUserStore } from "../../../src/services/user/store/user-store.js";
import {
  type Client,
  refusalOf,
  restClient,
  rpcClient,
  transports,
} from "../../support/clients.js";
import { createTestDatabase } from "../../support/database.js";
import { captureLogs, startApp, untilHealthy } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

const { logger } = captureLogs();
let database: Awaited<ReturnType<typeof createTestDatabase>>;
let pool: ReturnType<typeof createDatabase>;
let replicas: Awaited<ReturnType<typeof startApp>>[];
let clients: Client[];
let serial = 0;

beforeAll(async () => {
  database = await createTestDatabase();
  pool = createDatabase({ url: database.url, poolSize: 2, logger });
  replicas = await Promise.all([0, 1].map(() => startApp("user", { DATABASE_URL: database.url })));
  await untilHealthy(...replicas);
  const [one, two] = replicas.map(({ url }) => ({ user: url, caller: url }));
  clients = [restClient(one), rpcClient(two, transports.gRPC)];
});
afterAll(async () => {
  await Promise.all([...replicas.map((replica) => replica.stop()), pool.close()]);
  await database.drop();
});

const create = async (client: Client, extra = {}) =>
  (await client.call("CreateUser", { username: `u${++serial}`, email: `u${serial}@x`, ...extra }))
    .user;

/** Reads some events after the opening checkpoint, then disconnects. */
async function read(client: Client, token: string, count: number) {
  const stop = new AbortController();
  const stream = client.watch(token, stop.signal)[Symbol.asyncIterator]();
  try {
    const events = [];
    let last = (await stream.next()).value;
    while (events.length < count) {
      last = (await stream.next()).value;
      if (last.type !== "checkpoint") events.push(`${last.type} ${last.user_id}`);
    }
    return { events, token: last.resume_token };
  } finally {
    stop.abort();
  }
}

const addEvents = (count: number) =>
  database.query(
    "INSERT INTO user_outbox (type, user_id) SELECT 'updated', n FROM generate_series(1, $1) n",
    [count],
  );

test("a reader that keeps resuming sees every change once, across replicas and a slow transaction", async () => {
  const slow = await create(clients[0]);
  let { token } = await read(clients[0], "", 0);
  const seen: string[] = [];
  async function readUntil(total: number) {
    for (let turn = 0; seen.length < total; turn++) {
      const part = await read(
        clients[turn % 2],
        token,
        Math.min(1 + (turn % 9), total - seen.length),
      );
      seen.push(...part.events);
      token = part.token;
    }
  }
  const lives: string[] = [];
  async function writer(index: number) {
    for (let round = 0; round < 5; round++) {
      const { id } = await create(clients[index % 2]);
      lives.push(id);
      await Promise.all(clients.map((client) => client.call("UpdateUser", { id, full_name: "x" })));
      await clients[(index + 1) % 2].call("DeleteUser", { id });
    }
  }

  // The slow change draws the first outbox id, and commits only after later ones have been read.
  const writers = await pool.transaction(async (transaction) => {
    await createUserStore({ ...pool, ...transaction }).update(slow.id.slice(4), {});
    const started = [0, 1, 2, 3, 4, 5].map(writer);
    await readUntil(30);
    expect(seen).not.toContain(`updated ${slow.id}`);
    return started;
  });
  await Promise.all([...writers, readUntil(6 * 5 * 4 + 1)]);

  const storyOf = (id: string) =>
    seen.filter((event) => event.endsWith(` ${id}`)).map((event) => event.split(" ")[0]);
  expect(storyOf(slow.id)).toEqual(["updated"]);
  expect(lives.map(storyOf)).toEqual(Array(30).fill(["created", "updated", "updated", "deleted"]));
  const last = await create(clients[0]);
  expect((await read(clients[1], token, 1)).events).toEqual([`created ${last.id}`]);
});

test("readers share the polling, and one that stalls costs no reads and misses nothing", async () => {
  const store = createFeedStore(pool);
  let reads = 0;
  const counted = {
    ...store,
    read(after: number, limit: number) {
      reads += 1;
      return store.read(after, limit);
    },
  };
  const watch = createFeed({ store: counted, logger, heartbeatMs: 3_600_000 });
  const context = new RequestContext("test");
  const readers = Array.from({ length: 50 }, () =>
    watch({ resumeToken: "" }, context)[Symbol.asyncIterator](),
  );
  await Promise.all(readers.map((reader) => reader.next()));

  await addEvents(1);
  const firsts = await Promise.all(readers.map((reader) => reader.next()));
  expect(firsts.map(({ value }) => value.userId)).toEqual(Array(50).fill("usr_1"));
  expect(reads).toBeLessThanOrEqual(2);

  await addEvents(3000);
  for (const reader of readers.slice(0, 2)) {
    for (let n = 1; n <= 3000; n++) expect((await reader.next()).value.userId).toBe(`usr_${n}`);
  }
  // Six pages for each of the two that read; none for the 48 that did not.
  expect(reads).toBeLessThanOrEqual(2 + 1 + 2 * 6);
  context.cancel(canceled());
  expect((await readers[49].next()).done).toBe(true);
});

test("a quiet stream gets heartbeats", async () => {
  const context = new RequestContext("test");
  const stream = createFeed({ store: createFeedStore(pool), logger, heartbeatMs: 20 })(
    { resumeToken: "" },
    context,
  )[Symbol.asyncIterator]();
  const first = (await stream.next()).value;
  expect(first.type).toBe(EventType.CHECKPOINT);
  expect((await stream.next()).value).toEqual(first);
  context.cancel(canceled());
});

test("a token from before the kept events is an error, and a later one still works", async () => {
  const before = await read(clients[0], "", 0);
  await create(clients[0]);
  const after = await read(clients[0], before.token, 1);
  await database.query("UPDATE user_events SET published_at = now() - interval '7 days 1 minute'");
  const kept = await create(clients[0]);
  await createFeedStore(pool).publish();
  await pruneUserTables(pool);

  expect(await database.query("SELECT user_id FROM user_events")).toEqual([
    { user_id: kept.id.slice(4) },
  ]);
  expect(await refusalOf(read(clients[0], before.token, 1))).toMatchObject({
    status: 410,
    reason: "RESUME_TOKEN_EXPIRED",
  });
  expect(await refusalOf(read(clients[1], before.token, 1))).toMatchObject({
    status: "OutOfRange",
  });
  expect((await read(clients[1], after.token, 1)).events).toEqual([`created ${kept.id}`]);
});

test("an idempotency key holds across replicas for 24 hours, and keeps nothing of a deleted user", async () => {
  const request = { username: "once", email: "once@x", request_id: "k" };
  const [one, two] = await Promise.all(clients.map((client) => create(client, request)));
  expect(two).toEqual(one);
  await clients[0].call("DeleteUser", { id: one.id });
  expect(await database.query("SELECT fingerprint FROM user_create_requests")).toEqual([
    { fingerprint: null },
  ]);

  await database.query(
    "UPDATE user_create_requests SET created_at = now() - interval '24 hours 1 minute'",
  );
  expect((await create(clients[1], request)).id).not.toBe(one.id);
  expect((await refusalOf(create(clients[0], { ...request, request_id: "refused" }))).reason).toBe(
    "USER_EXISTS",
  );
  expect((await create(clients[0], { request_id: "refused" })).username).toBe(`u${serial}`);

  await database.query("UPDATE user_create_requests SET created_at = now() - interval '25 hours'");
  await pruneUserTables(pool);
  await eventually(
    async () => (await database.query("SELECT FROM user_create_requests")).length === 0,
  );
});
