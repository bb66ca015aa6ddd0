import { readFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { createTestDatabase } from "../../support/database.js";
import { runCli } from "../../support/process.js";
import { untilHealthy } from "../../support/services.js";
import { startWorkers } from "./start-workers.js";

/** A process that has ended stays listed until its new parent reaps it, which a container may never do. */
function isRunning(pid: number) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

test("two workers are one service, which replaces a dead one and leaves none behind", async () => {
  const database = await createTestDatabase();
  onTestFinished(database.drop);
  const user = await startWorkers("user", { DATABASE_URL: database.url, DATABASE_POOL_SIZE: "5" });
  await untilHealthy(user);
  const gets = async (count: number) => {
    for (let turn = 0; turn < count; turn++) await user.send("/api/v1/users/none");
  };
  const counted = () => user.metric("requests_total\\{(?=.*users/)");
  await gets(10);
  await expect.poll(() => user.pidsOf("request")).toHaveLength(2);
  await expect.poll(counted).toBe(10);
  expect([await counted(), await user.metric("db_pool_limit")]).toEqual([10, 5]);

  process.kill(user.pidsOf("listening")[0], "SIGKILL");
  await expect.poll(() => user.pidsOf("listening")).toHaveLength(3);
  await gets(4);
  await expect.poll(counted).toBe(14);
  expect(await user.metric("db_pool_limit")).toBe(5);

  expect(user.pidsOf("listening").map(isRunning)).toEqual([false, true, true]);
  await user.stop("SIGKILL");
  await expect.poll(() => user.pidsOf("listening").some(isRunning)).toBe(false);
});

test.each([
  [{ WORKERS: "0" }, "WORKERS takes a whole number from 1 to 256, or auto"],
  [{ WORKERS: "2" }, "DATABASE_URL is not set"],
  [
    { WORKERS: "3", DATABASE_URL: "postgres://127.0.0.1:1/x", DATABASE_POOL_SIZE: "2" },
    "WORKERS takes at most 2",
  ],
  [
    { WORKERS: "3", DATABASE_URL: "postgres://127.0.0.1:1/x?pool_max_conns=2" },
    "WORKERS takes at most 2",
  ],
  [
    { WORKERS: "13", DATABASE_URL: "host=127.0.0.1 port=1 pool_max_conns=12" },
    "WORKERS takes at most 12",
  ],
])("a start with %j stops with one line", async (env, line) => {
  const { code, stderr } = await runCli(["user"], env);
  expect([code, stderr]).toEqual([1, expect.stringMatching(new RegExp(`^twotier: ${line}.*\n$`))]);
});
