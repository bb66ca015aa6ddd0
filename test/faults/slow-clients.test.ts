import { once } from "node:events";
import http2 from "node:http2";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { allClients } from "../support/clients.js";
import { createTestDatabase, type TestDatabase } from "../support/database.js";
import { ask, rawSocket } from "../support/http.js";
import { eventually } from "../support/wait.js";
import { startCluster } from "./cluster.js";

let database: TestDatabase;
beforeAll(async () => {
  database = await createTestDatabase();
});
afterAll(() => database.drop());

function connect(url: string) {
  const session = http2.connect(url).on("error", () => {});
  onTestFinished(() => session.destroy());
  return (headers: object) => session.request({ ...headers }).on("error", () => {});
}

test("clients that stall, reset or never read are dropped, and others are served", async () => {
  const { apps, auth, expectCleanExit } = await startCluster(database.url);
  await database.query(
    `INSERT INTO users (username, email, full_name, username_key, email_key, full_name_key)
     SELECT n, n, repeat('x', 250), n, n, '' FROM generate_series(1, 1000) n`,
  );
  const common = `HTTP/1.1\r\nHost: x\r\nAuthorization: ${auth.authorization}\r\n`;
  const rpc = "/user.v1.UserService/ListUsers";
  const halves = [
    "",
    "PRI * HTTP/2",
    `GET /api/v1/users ${common}`,
    `POST /api/v1/users ${common}Content-Length: 99\r\n\r\n{`,
    `POST ${rpc} ${common}Content-Type: application/grpc-web\r\nTransfer-Encoding: chunked\r\n\r\n5\r\n`,
  ];
  const pipelined = `GET /api/v1/users/events ${common}\r\n`.repeat(20);

  const dropped: Promise<unknown>[] = [];
  for (const { url } of [apps.user, apps.gateway]) {
    for (const sent of [...halves, pipelined]) {
      for (let n = 0; n < 30; n++) {
        const { socket, closed } = await rawSocket(url);
        await new Promise((resolve) => socket.write(sent, resolve));
        if (n % 3 === 0) socket.resetAndDestroy();
        else if (n % 3 === 1 || sent === pipelined) socket.end();
        dropped.push(closed);
      }
    }
    const request = connect(url);
    for (let n = 0; n < 20; n++) {
      const unsent = request({
        ":method": "POST",
        ":path": rpc,
        "content-type": "application/grpc",
      }).resume();
      dropped.push(new Promise((resolve) => unsent.on("close", resolve)));
    }
    // The reply is larger than the stream's window, so it cannot leave until the client reads.
    const unread = request({ ":path": "/api/v1/users?page_size=1000", ...auth });
    dropped.push(once(unread, "response").then(() => eventually(() => unread.closed, 60_000)));
    expect((await ask(url, "/api/v1/users/usr_1", { headers: auth })).status).toBe(200);
  }
  await Promise.all(dropped);
  await expectCleanExit();
});

test("feed readers that never read cost no memory, and hold neither other readers nor the exit", async () => {
  const { apps, auth, memory, expectCleanExit } = await startCluster(database.url);
  for (const { url } of [apps.user, apps.gateway]) {
    for (let n = 0; n < 10; n++) {
      const request = connect(url);
      const sse = request({ ":path": "/api/v1/users/events", ...auth });
      const grpc = request({
        ":method": "POST",
        ":path": "/user.v1.UserService/WatchUsers",
        "content-type": "application/grpc",
      }).end(Buffer.alloc(5));
      await Promise.all([once(sse, "response"), once(grpc, "response")]);
    }
  }
  const stop = new AbortController();
  const eager = allClients({ ...apps, auth })
    .REST.watch("", stop.signal)
    [Symbol.asyncIterator]();
  await eager.next();
  async function pass(count: number) {
    await database.query(
      "INSERT INTO user_outbox (type, user_id) SELECT 'updated', n FROM generate_series(1, $1) n",
      [count],
    );
    while ((await eager.next()).value.user_id !== `usr_${count}`);
    return [memory("user"), memory("gateway")];
  }

  // Kept for the 40 readers, the second part would take several hundred megabytes.
  const [before, after] = [await pass(50_000), await pass(200_000)];
  expect(Math.max(after[0] - before[0], after[1] - before[1])).toBeLessThan(40);
  stop.abort();
  await expectCleanExit();
});
