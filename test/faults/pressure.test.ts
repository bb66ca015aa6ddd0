import http2 from "node:http2";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { createTestDatabase, type TestDatabase } from "../support/database.js";
import { ask, ask2, startHttpServer } from "../support/http.js";
import { eventually } from "../support/wait.js";
import { startCluster } from "./cluster.js";

let database: TestDatabase;
beforeAll(async () => {
  database = await createTestDatabase();
});
afterAll(() => database.drop());

const times = <T>(count: number, make: (index: number) => Promise<T>) =>
  Promise.all(Array.from({ length: count }, (_, index) => make(index)));

/** A target that answers a request only when the test calls its entry in `held`. */
async function startHoldingTarget() {
  const held: (() => void)[] = [];
  const target = await startHttpServer(
    (_request, response) => void held.push(() => response.end()),
  );
  onTestFinished(async () => void (await target.stop()));
  return { target, held };
}

test("ten times the usual concurrency gets right answers", async () => {
  const {
    apps,
    auth: headers,
    expectCleanExit,
  } = await startCluster(database.url, { CALLER_TIMEOUT_MS: "20000" });
  const target = await startHttpServer((_request, response) => response.end("ok"));
  onTestFinished(async () => void (await target.stop()));

  await times(640, async (worker) => {
    const [users, calls] =
      worker % 2 === 0 ? [apps.user.url, apps.caller.url] : [apps.gateway.url, apps.gateway.url];
    for (let n = 0; n < 4; n++) {
      const username = `p${worker}-${n}`;
      const created = await ask(users, "/api/v1/users", {
        body: { username, email: `${username}@x` },
        headers,
      });
      expect(created.json).toMatchObject({ username });
      expect((await ask(users, `/api/v1/users/${created.json.id}`, { headers })).json).toEqual(
        created.json,
      );
      expect(
        (await ask(calls, "/api/v1/calls", { body: { url: target.url }, headers })).json,
      ).toMatchObject({ body_length: 2 });
    }
  });
  await expectCleanExit();
  expect(await database.query("SELECT count(*)::int FROM call_logs")).toEqual([{ count: 640 * 4 }]);
});

test("beyond the caps, the excess is refused while the admitted still wait", async () => {
  const {
    apps,
    auth: headers,
    expectCleanExit,
  } = await startCluster(database.url, {
    MAX_IN_FLIGHT: "200",
    CALLER_MAX_IN_FLIGHT: "100",
    CALLER_TIMEOUT_MS: "25000",
  });
  const { target, held } = await startHoldingTarget();

  const outcomes: string[] = [];
  const flood = times(1000, async () => {
    const reply = await ask(apps.gateway.url, "/api/v1/calls", {
      body: { url: target.url },
      headers,
    });
    outcomes.push(
      reply.status === 200
        ? "200"
        : `${reply.status} ${reply.headers["retry-after"]} ${reply.json.reason}`,
    );
  });
  await eventually(() => held.length === 100 && outcomes.length === 900);
  for (const outcome of outcomes) expect(outcome).toMatch(/^429 1 (OVERLOADED|TOO_MANY_CALLS)$/);
  for (const answer of held) answer();
  await flood;
  expect(outcomes.slice(900)).toEqual(Array(100).fill("200"));
  await expectCleanExit();
});

test("thousands of cancelled calls do not break the gateway's other calls", async () => {
  const { apps, auth, expectCleanExit } = await startCluster(database.url, {
    CALLER_TIMEOUT_MS: "25000",
  });
  const { target, held } = await startHoldingTarget();
  const body = JSON.stringify({ url: target.url });
  const patient = ask2(apps.gateway.url, "/api/v1/calls", { body, headers: auth });
  await eventually(() => held.length === 1);

  for (let round = 1; round <= 10; round++) {
    const session = http2.connect(apps.gateway.url);
    for (let n = 0; n < 200; n++)
      session
        .request({ ":method": "POST", ":path": "/api/v1/calls", ...auth })
        .on("error", () => {})
        .end(body);
    await eventually(() => held.length === 1 + 200 * round);
    session.destroy();
  }
  held[0]();
  expect((await patient).status).toBe(200);
  await expectCleanExit();
});

test("the gateway follows a back end through twenty restarts, with flat memory", async () => {
  const {
    apps,
    auth: headers,
    killAndRestart,
    memory,
    expectCleanExit,
  } = await startCluster(database.url);
  const list = () => ask(apps.gateway.url, "/api/v1/users?page_size=1", { headers });
  const sizes = [];
  for (let restart = 0; restart < 20; restart++) {
    const restarted = killAndRestart("user");
    for (const { status } of await times(20, list)) expect([200, 503]).toContain(status);
    await restarted;
    await eventually(async () => (await list()).status === 200);
    sizes.push(memory("gateway"));
  }
  expect(sizes[19] - sizes[4]).toBeLessThan(25);
  await expectCleanExit();
});
