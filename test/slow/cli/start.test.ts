import { rmSync } from "node:fs";
import { afterAll, expect, test } from "vitest";
import { createTestDatabase } from "../../support/database.js";
import { runCli, scratchFolder } from "../../support/process.js";

const DATA_DIR = scratchFolder();
afterAll(() => rmSync(DATA_DIR, { recursive: true }));

const backends = {
  USER_SERVICE_URL: "http://127.0.0.1:1",
  CALLER_SERVICE_URL: "http://127.0.0.1:1",
};
test.each<[string[], Record<string, string>, RegExp]>([
  [["user"], {}, /DATABASE_URL is not set/],
  [
    ["user"],
    { DATABASE_URL: "mysql://root:secret@127.0.0.1/x" },
    /DATABASE_URL takes a URL that starts with postgres:\/\/ or postgresql:\/\/$/,
  ],
  [["caller"], { PORT: "eighty" }, /PORT takes a whole number/],
  [["caller"], { CALLER_ALLOW_CIDRS: "127.0.0.0/33" }, /CALLER_ALLOW_CIDRS takes/],
  [["gateway"], {}, /USER_SERVICE_URL is not set/],
  [["gateway"], { ...backends, JWT_ISSUER: "me" }, /JWT_JWKS_URL, JWT_ISSUER and JWT_AUDIENCE/],
  [["up", "--user-port", "70000"], {}, /--user-port takes/],
  [
    ["migrate"],
    { DATABASE_URL: "postgres://127.0.0.1:1/x" },
    /DATABASE_URL cannot be used.*ECONNREFUSED/,
  ],
])("%j with a wrong setting stops with one line (%#)", async (args, env, line) => {
  const { code, stderr } = await runCli(args, { DATA_DIR, ...env });
  expect([code, stderr.trim().split("\n")]).toEqual([1, [expect.stringMatching(line)]]);
});

test("migrate applies what is pending, once", async () => {
  const empty = await createTestDatabase();
  const migrate = async (...names: string[]) =>
    (await runCli(["migrate", ...names], { DATABASE_URL: empty.url })).stdout;
  expect(await migrate("gateway")).toBe("applied gateway/001_api_keys.sql\n");
  expect(await migrate()).toMatch(/^applied user\/001_users.sql\n.*applied caller\//s);
  expect(await migrate()).toBe("up to date\n");
  await empty.drop();
});
