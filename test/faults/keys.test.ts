import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { everyScope } from "../../src/cli/every-scope.js";
import { hashApiKey } from "../../src/gateway/keys/api-key.js";
import { openKeyRing } from "../../src/gateway/keys/key-ring.js";
import { createApiKeyStore } from "../../src/gateway/keys/key-store.js";
import { provideLocalKey } from "../../src/local/local-key.js";
import { ask, eventsOf } from "../support/http.js";
import { runCli, scratchFolder } from "../support/process.js";
import { captureLogs, createKey, type Stack, startStack } from "../support/services.js";

const RELEASED_SCOPES = ["users:read", "users:write", "calls:read", "calls:write"];
const { logger } = captureLogs();
let stack: Stack;
beforeAll(async () => {
  stack = await startStack();
});
afterAll(() => stack.stop());

const keys = (...args: string[]) => runCli(["keys", ...args], { DATABASE_URL: stack.database.url });
const rowOf = async (key: string) =>
  (await stack.database.query("SELECT * FROM api_keys WHERE hash = $1", [hashApiKey(key)]))[0];

async function hasScope(key: string, scope: string) {
  const ring = await openKeyRing(createApiKeyStore(stack.database), 5000, logger);
  ring.close();
  return (await ring.verify(key)).hasScope(scope);
}

test("a new key has later scopes too, and an earlier key keeps what it has", async () => {
  const key = (await keys("create", "--name", "all")).stdout.trim();
  expect(await hasScope(key, "shop:read")).toBe(true);
  // A gateway of version 0.1 looks for the scope's own name.
  expect((await rowOf(key)).scopes).toEqual(expect.arrayContaining(RELEASED_SCOPES));
  expect((await keys("list")).stdout).toMatch(/all +active +\* +default/);

  const earlier = await createKey(stack.database.url, { scopes: RELEASED_SCOPES });
  expect(await hasScope(earlier, "shop:read")).toBe(false);
  const partly = await createKey(stack.database.url, { scopes: ["shop:*"] });
  expect(await hasScope(partly, "shop:read")).toBe(false);
});

test("update changes what it is given and no more, and ends a stream that lost its scope", async () => {
  const expiresAt = new Date("2999-01-01");
  const key = await createKey(stack.database.url, { name: "ci", rateLimit: 900, expiresAt });
  const headers = { authorization: `Bearer ${key}` };
  const events = eventsOf(await fetch(`${stack.gateway.url}/api/v1/users/events`, { headers }));
  await events.next();

  const scopes = ["calls:read", "{shop}/it's:NULL"];
  expect((await keys("update", "ci", "--scopes", scopes.join())).stdout).toBe("updated ci\n");
  expect(await rowOf(key)).toMatchObject({ scopes, rate_limit: 900, expires_at: expiresAt });
  expect((await events.next()).done).toBe(true);
  expect((await ask(stack.gateway.url, "/api/v1/users", { headers })).status).toBe(403);

  await keys("update", "ci", "--rate-limit", "0", "--expires-in", "never");
  expect(await rowOf(key)).toMatchObject({ scopes, rate_limit: 0, expires_at: null });
  await keys("update", "ci", "--rate-limit", "default", "--expires-in", "1d", "--scopes", "*");
  expect(await rowOf(key)).toMatchObject({
    scopes: everyScope,
    rate_limit: null,
    expires_at: expect.any(Date),
  });
});

test.each([
  [["nobody", "--rate-limit", "1"], 'no key named "nobody"'],
  [["ci"], "update takes at least one of"],
  [["ci", "--scopes", ""], "--scopes takes"],
])("update %j is refused", async (args, line) => {
  expect(await keys("update", ...args)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(line),
  });
});

test.each([
  ["as version 0.1 made it gains later scopes", "local", RELEASED_SCOPES, true],
  ["that was narrowed stays so", "local", ["users:read"], false],
  ["that up did not make stays as it is", "mine", RELEASED_SCOPES, false],
])("a local key %s", async (_name, name, scopes, gains) => {
  const { url, query } = stack.database;
  const dataDir = scratchFolder();
  onTestFinished(() => rmSync(dataDir, { recursive: true }));
  await query("DELETE FROM api_keys WHERE name = 'local'");
  const key = await createKey(url, { name, scopes });
  writeFileSync(join(dataDir, "api-key"), `${key}\n`);
  const cleanup = { add: onTestFinished, run: async () => {} };
  await provideLocalKey({ url, dataDir, everyScope, logger, cleanup });
  expect((await rowOf(key)).scopes).toEqual(gains ? everyScope : scopes);
});
