import { once } from "node:events";
import { connect } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { createBatcher, DomainError, repeat } from "../../../src/kit/index.js";
import { freePort } from "../../support/process.js";
import { captureLogs } from "../../support/services.js";

/** Runs each step once, in turn, and returns what was logged. */
async function logsOf(...steps) {
  const { logs, logger } = captureLogs();
  const stop = repeat({ name: "tidying", everyMs: 1, logger, run: async () => steps.shift()?.() });
  await expect.poll(() => steps.length).toBe(0);
  await stop();
  return logs;
}

const bug = () => JSON.parse("null").field;
const outage = () => Promise.reject(new DomainError("unavailable", "DOWN", "it is down"));

test("stopping waits for the current run, and starts no other", async () => {
  const events = [];
  const stop = repeat({
    name: "tidying",
    everyMs: 1,
    logger: captureLogs().logger,
    async run(signal) {
      events.push("started");
      await once(signal, "abort");
      await sleep(20);
      events.push("finished");
    },
  });
  await expect.poll(() => events).toEqual(["started"]);
  await stop();
  expect(events).toEqual(["started", "finished"]);
});

test("a bug is logged once as an error with its stack, even during an outage", async () => {
  const logs = await logsOf(outage, bug, bug);
  expect(logs.map(({ level }) => level)).toEqual(["warn", "error"]);
  expect(logs[1]).toMatchObject({ msg: "tidying failed", err: { type: "TypeError" } });
  expect(logs[1].err.stack).toContain("repeat.test.ts");
});

test("an outage is one warning, and another after a recovery", async () => {
  const port = await freePort();
  const refused = () => once(connect(port, "127.0.0.1"), "connect");
  const logs = await logsOf(refused, outage, () => {}, outage);
  expect(logs.map(({ level, cause }) => [level, cause])).toEqual([
    ["warn", expect.stringContaining("ECONNREFUSED")],
    ["warn", "it is down"],
  ]);
});

test("a batch that returns no list fails its calls, and leaves none waiting", async () => {
  const get = createBatcher({ maxSize: 10, run: async () => undefined });
  await expect(Promise.all([get(1), get(2)])).rejects.toThrow(TypeError);
});
