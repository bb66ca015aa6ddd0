import { rmSync } from "node:fs";
import { Code, createCallerClient, createUserClient, reasonOf } from "twotier/client";
import { afterAll, beforeAll, expect, test } from "vitest";
import { createTestDatabase } from "../support/database.js";
import { scratchFolder, startProcess } from "../support/process.js";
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
