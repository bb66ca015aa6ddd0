import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { rmSync } from "node:fs";
import { Code, createCallerClient, createUserClient, reasonOf } from "twotier/client";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { createTestDatabase } from "../support/database.js";
import { freePort, scratchFolder, startProcess } from "../support/process.js";
import { eventually } from "../support/wait.js";

const DATA_DIR = scratchFolder();
let database: Awaited<ReturnType<typeof createTestDatabase>>;
let user: Awaited<ReturnType<typeof startProcess>>;
let caller: typeof user;

beforeAll(async () => {
  database = await createTestDatabase();
  const env = { DATABASE_URL: database.url, DATA_DIR, CALLER_ALLOW_CIDRS: "127.0.0.1/32" };
  [user, caller] = await Promise.all([startProcess("user", env), startProcess("caller", env)]);
  await eventually(async () => (await fetch(`${user.url}/readyz`)).ok);
});

afterAll(async () => {
  await Promise.all([user?.stop(), caller?.stop()]);
  await database.drop();
  rmSync(DATA_DIR, { recursive: true });
});

test.for(["connect", "grpc", "grpc-web"] as const)("the clients work over %s", async (protocol) => {
  const users = createUserClient({ baseUrl: user.url, protocol });
  const created = await users.createUser({ username: protocol, email: `${protocol}@example.com` });
  expect((await users.getUser({ id: created.user?.id })).user?.username).toBe(protocol);

  const error = await users.getUser({ id: "usr_0" }).catch((thrown) => thrown);
  expect([error.code, reasonOf(error)]).toEqual([Code.NotFound, "USER_NOT_FOUND"]);

  const calls = createCallerClient({ baseUrl: caller.url, protocol });
  expect(await calls.callExternal({ url: `${user.url}/health` })).toMatchObject({
    statusCode: 200,
    bodyLength: 2,
  });
});

test("an address without a scheme is refused at once", () => {
  expect(() => createUserClient({ baseUrl: "localhost:8080" })).toThrow(/baseUrl takes/);
});

test("the greeter example greets a user, and has stored its row when it replies", async () => {
  execFileSync(process.execPath, ["node_modules/typescript/bin/tsc", "-p", "examples/greeter"], {
    stdio: "inherit",
  });
  const PORT = `${await freePort()}`;
  const greeter = spawn(process.execPath, ["examples/greeter/dist/main.js"], {
    env: {
      PORT,
      DATABASE_URL: database.url,
      USER_SERVICE_URL: user.url,
      CALLER_SERVICE_URL: caller.url,
    },
    stdio: ["ignore", "ignore", "inherit"],
  });
  const exited = once(greeter, "exit");
  onTestFinished(() => void greeter.kill("SIGKILL"));
  async function greet(body: object) {
    const response = await fetch(`http://127.0.0.1:${PORT}/greetings`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify(body),
    });
    return { status: response.status, ...(await response.json()) };
  }
  await expect.poll(() => greet({})).toMatchObject({ status: 400 });

  const created = await createUserClient({ baseUrl: user.url }).createUser({
    username: "ada",
    email: "ada@example.com",
    fullName: "Ada O'Byron",
  });
  const request = { user_id: created.user?.id, url: `${user.url}/health` };
  const { call_id, ...reply } = await greet(request);
  expect(reply).toEqual({ status: 201, message: "Hello, Ada O'Byron!", status_code: 200 });
  expect(await database.query("SELECT call_id FROM greetings")).toEqual([{ call_id }]);
  await expect
    .poll(() => database.query("SELECT 1 FROM call_logs WHERE id = $1", [call_id]))
    .toHaveLength(1);

  expect(await greet({ ...request, user_id: "usr_0" })).toMatchObject({
    status: 404,
    reason: "USER_NOT_FOUND",
  });
  expect(await greet({ ...request, url: "nonsense" })).toMatchObject({ status: 400 });
  await database.query("DROP TABLE greetings");
  expect(await greet(request)).toEqual({ status: 500, message: "the greeting was not stored" });

  greeter.kill("SIGTERM");
  expect(await exited).toEqual([0, null]);
});
