import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, inject, onTestFinished, test, vi } from "vitest";
import { UserService } from "../../src/gen/user/v1/user_pb.js";
import { defineService, setting } from "../../src/kit/index.js";
import { startTest } from "../../src/testing/index.js";
import { testFolder } from "../local/stack.js";
import { queryOn } from "../support/database.js";
import { compileProto } from "../support/protos.js";

// test/package/test-kit.test.ts covers the embedded server.
vi.stubEnv("TEST_DATABASE_URL", inject("postgresUrl"));

const service = compileProto(`
  service LabService {
    rpc Describe(Text) returns (Text);
    rpc LookUp(Text) returns (Text);
    rpc DeleteLater(Text) returns (Text);
  }
  message Text { string text = 1; }`).getService("lab.v1.LabService");

function labWith(sql = "CREATE TABLE things (id int)") {
  const folder = testFolder();
  writeFileSync(join(folder, "001.sql"), sql);
  return defineService({
    name: "lab",
    service,
    migrations: pathToFileURL(folder),
    jobs: true,
    settings: { GREETING: { type: setting.text("a word"), default: "hello" } },
    create: ({ settings, client, jobs }) => ({
      describe: async (_, { auth, principal }) => ({
        text: JSON.stringify({
          greeting: settings.GREETING,
          principal,
          claims: auth?.claims,
          isAdmin: auth?.hasScope("admin"),
        }),
      }),
      lookUp: async ({ text }, context) => ({
        text: (await client(UserService).getUser({ id: text }, context)).user.username,
      }),
      async deleteLater({ text }) {
        await jobs.add(UserService.method.deleteUser, { id: text }, { delayMs: 60_000 });
        return {};
      },
    }),
  });
}

async function start(options?) {
  const running = await startTest(labWith(), options);
  onTestFinished(running.stop);
  return running;
}

test("settings and the caller reach the service, and the shell's variables do not", async () => {
  vi.stubEnv("GREETING", "from the shell");
  const [plain, set] = await Promise.all([start(), start({ settings: { GREETING: "hi" } })]);
  const describe = async (client) => JSON.parse((await client.describe({})).text);
  expect(await describe(plain.client)).toEqual({ greeting: "hello", principal: "" });
  const caller = { subject: "ada l", scopes: ["admin"], claims: { email: "ada@example.com" } };
  expect(await describe(set.as(caller))).toEqual({
    greeting: "hi",
    principal: "jwt:ada%20l",
    claims: caller.claims,
    isAdmin: true,
  });
  expect(await describe(set.as({ subject: "bo" }))).toMatchObject({ isAdmin: false });
});

test("each service has its own database, which stop drops", async () => {
  const [one, other] = await Promise.all([start(), start()]);
  await one.database.query("INSERT INTO things VALUES (1)");
  expect(await other.database.query("SELECT * FROM things")).toEqual([]);
  const [{ name }] = await one.database.query("SELECT current_database() AS name");
  await one.stop();
  const find = `SELECT 1 FROM pg_database WHERE datname = '${name}'`;
  expect(await queryOn(inject("postgresUrl"))(find)).toEqual([]);
  await expect(fetch(`${one.url}/health`)).rejects.toThrow();
});

test("clients and jobs reach a fake, and a job runs only when the test says so", async () => {
  const api = {
    getUser: async ({ id }, { auth }) => ({ user: { username: `${id} for ${auth?.subject}` } }),
    deleteUser: vi.fn(async () => ({})),
  };
  const lab = await start({ fakes: [{ service: UserService, api }] });
  expect((await lab.as({ subject: "ada" }).lookUp({ text: "usr_1" })).text).toBe("usr_1 for ada");

  await lab.client.deleteLater({ text: "usr_2" });
  expect(await lab.runJobs()).toEqual([]);
  expect(await lab.runJobs({ aheadMs: 60_000 })).toEqual([
    { method: "user.v1.UserService/DeleteUser" },
  ]);
  expect(api.deleteUser.mock.calls).toMatchObject([[{ id: "usr_2" }, {}]]);
});

test("a method that a fake lacks is named in the error", async () => {
  const { client } = await start({ fakes: [{ service: UserService, api: {} }] });
  await expect(client.lookUp({})).rejects.toThrow("the fake UserService has no getUser");
});

test("a broken migration fails the start", async () => {
  await expect(startTest(labWith("CREATE TABEL"))).rejects.toThrow("lab/001.sql failed at line 1");
});

test("a service without a database gets none", async () => {
  const say = async () => ({ text: "hi" });
  const create = () => ({ describe: say, lookUp: say, deleteLater: say });
  const running = await startTest(defineService({ name: "lab", service, create }));
  onTestFinished(running.stop);
  expect((await running.client.describe({})).text).toBe("hi");
  expect(() => running.database).toThrow("lab has no database");
});
