import { once } from "node:events";
import { rmSync } from "node:fs";
import type { ServerResponse } from "node:http";
import http2 from "node:http2";
import { afterAll, beforeAll, expect, test } from "vitest";
import { allClients } from "../../support/clients.js";
import { createTestDatabase } from "../../support/database.js";
import { ask, rawSocket, startHttpServer } from "../../support/http.js";
import { scratchFolder, startProcess } from "../../support/process.js";
import { createKey, untilHealthy } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

let database: Awaited<ReturnType<typeof createTestDatabase>>;
const DATA_DIR = scratchFolder();
beforeAll(async () => {
  database = await createTestDatabase();
});
afterAll(async () => {
  await database.drop();
  rmSync(DATA_DIR, { recursive: true });
});

test("SIGTERM finishes calls, ends streams cleanly, stores pending rows and exits 0", async () => {
  const env = {
    DATABASE_URL: database.url,
    DATA_DIR,
    CALLER_ALLOW_CIDRS: "127.0.0.1",
    CALLER_TIMEOUT_MS: "20000",
    INTERNAL_CIDRS: "127.0.0.1",
  };
  const [user, caller] = await Promise.all([
    startProcess("user", env),
    startProcess("caller", env),
  ]);
  const gateway = await startProcess("gateway", {
    ...env,
    USER_SERVICE_URL: user.url,
    CALLER_SERVICE_URL: caller.url,
  });
  const apps = [user, caller, gateway];
  await untilHealthy(...apps);
  const clients = Object.values(
    allClients({
      user,
      caller,
      gateway,
      auth: { authorization: `Bearer ${await createKey(database.url)}` },
    }),
  );

  const held: ServerResponse[] = [];
  const target = await startHttpServer((_request, response) => void held.push(response));
  const calls = Promise.all(
    clients.map((client) => client.call("CallExternal", { url: target.url })),
  );
  const streams = clients.map((client) =>
    client.watch("", new AbortController().signal)[Symbol.asyncIterator](),
  );
  await Promise.all(streams.map((stream) => stream.next()));
  const idle = apps.map(({ url }) => http2.connect(url).on("error", () => {}));
  await Promise.all(idle.map((session) => once(session, "remoteSettings")));
  const goaways = Promise.all(idle.map((session) => once(session, "goaway")));
  await Promise.all(apps.map(({ url }) => rawSocket(url)));
  await eventually(() => held.length === clients.length);

  const exits = [gateway.stop()];
  const viaGateway = streams.filter((_stream, index) => index % 2 === 1);
  for (const stream of viaGateway) expect((await stream.next()).done).toBe(true);
  exits.push(user.stop(), caller.stop());
  for (const stream of streams) expect((await stream.next()).done).toBe(true);
  await goaways;
  for (const response of held) response.end("late");

  const replies = await calls;
  expect(replies.map((reply) => reply.body_length)).toEqual(Array(clients.length).fill(4));
  expect(await Promise.all(exits)).toEqual([0, 0, 0]);
  const rows = await database.query("SELECT id FROM call_logs");
  expect(rows.map(({ id }) => id).sort()).toEqual(replies.map((reply) => reply.call_id).sort());
  await target.stop();
});

test("during SHUTDOWN_DELAY_MS a service is not ready and still serves", async () => {
  const user = await startProcess("user", {
    DATABASE_URL: database.url,
    SHUTDOWN_DELAY_MS: "60000",
  });
  await untilHealthy(user);
  user.stop();
  await eventually(async () => (await ask(user.url, "/readyz")).status === 503);
  const health = await ask(user.url, "/grpc.health.v1.Health/Check", {
    body: {},
    headers: { "content-type": "application/json" },
  });
  expect(health.json).toEqual({ status: "NOT_SERVING" });
  expect(await ask(user.url, "/api/v1/users")).toMatchObject({
    status: 200,
    headers: { connection: "close" },
  });
  await user.stop("SIGKILL");
});
