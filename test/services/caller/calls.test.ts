import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { inspect } from "node:util";
import { describe, expect, test } from "vitest";
import { RequestContext } from "../../../src/kit/core/context.js";
import { canceled } from "../../../src/kit/core/errors.js";
import { emptyDatabase, temporaryFolder, testCaller } from "./harness.js";
import { failureOf, httpTarget, rawTarget } from "./outbound/targets.js";

const okTarget = () => httpTarget((_, reply) => reply.setHeader("content-type", "a/b").end("ok"));

describe("the call log", () => {
  test("holds what the reply said, under its id and the time of the call", async () => {
    const [database, target] = [await emptyDatabase(), await okTarget()];
    const caller = await testCaller(database.url);
    const before = Date.now();
    const reply = await caller.call(` ${target.url} `);
    const after = Date.now();
    await caller.stored();

    expect(reply).toMatchObject({ statusCode: 200, bodyLength: 2, finalUrl: `${target.url}/` });
    expect(await caller.get(reply.callId.toUpperCase())).toEqual({
      ...reply,
      id: reply.callId,
      url: target.url,
      createdAt: expect.any(BigInt),
      errorReason: "",
      errorMessage: "",
    });
    const [row] = await database.query("SELECT created_at FROM call_logs");
    expect(row.created_at.getTime()).toBeGreaterThanOrEqual(before);
    expect(row.created_at.getTime()).toBeLessThanOrEqual(after);
  });

  test("is not waited for: calls are answered while the table is locked", async () => {
    const [database, target] = [await emptyDatabase(), await okTarget()];
    const caller = await testCaller(database.url);
    const ids = [];
    await database.transaction(async (locked) => {
      await locked.query("LOCK TABLE call_logs IN ACCESS EXCLUSIVE MODE");
      ids.push((await caller.call(target.url)).callId);
      const blocked =
        "SELECT 1 FROM pg_locks WHERE NOT granted AND relation = 'call_logs'::regclass";
      await expect.poll(() => locked.query(blocked)).not.toHaveLength(0);
      for (let round = 0; round < 20; round++) ids.push((await caller.call(target.url)).callId);
      expect(await locked.query("SELECT id FROM call_logs")).toEqual([]);
      expect(caller.stats().backlogRecords).toBe(21);
      expect(caller.stats().oldestPendingSeconds).toBeGreaterThan(0);
    });
    await caller.stored();
    expect(await database.ids()).toEqual(ids.sort());
    expect(caller.stats()).toMatchObject({ backlogBytes: 0, oldestPendingSeconds: 0 });
  });

  test("has failed, refused and cancelled calls, but no invalid ones", async () => {
    const database = await emptyDatabase();
    const caller = await testCaller(database.url, { CALLER_ALLOW_HOSTS: "127.0.0.1,127.0.0.2" });
    const context = new RequestContext("test");
    const broken = await rawTarget((socket) => socket.end());
    const silent = await rawTarget(() => context.cancel(canceled()));
    const errors = [
      await failureOf(caller.call(broken.url)),
      await failureOf(caller.call(`http://127.0.0.2:${broken.port}`)),
      await failureOf(caller.call(`http://a.test:${broken.port}`)),
      await failureOf(caller.call(silent.url, context)),
    ];
    await failureOf(caller.call("http://127.0.0.1/\0"));
    await caller.stored();

    expect(errors.map(({ reason }) => reason)).toEqual([
      "TARGET_UNREACHABLE",
      "ADDRESS_NOT_ALLOWED",
      "HOST_NOT_ALLOWED",
      "CANCELED",
    ]);
    expect(errors[2].message).toContain("CALLER_ALLOW_HOSTS");
    expect((await caller.list()).calls.reverse()).toMatchObject(
      errors.map((error) => ({
        statusCode: 0,
        errorReason: error.reason,
        errorMessage: error.message,
      })),
    );
    expect(caller.stats().refusals).toMatchObject({ ADDRESS_NOT_ALLOWED: 1, HOST_NOT_ALLOWED: 1 });
  });

  test("keeps awkward text as text", async () => {
    const [database, target] = [await emptyDatabase(), await okTarget()];
    const caller = await testCaller(database.url);
    for (const paths of [
      ["/{a,b}", "/NULL", "/[é😀\u2028]", "/';--%00"],
      ['/"a","b"', "/a\\b\\"],
    ]) {
      const replies = await Promise.all(paths.map((path) => caller.call(target.url + path)));
      await caller.stored();
      for (const [index, { callId, finalUrl }] of replies.entries()) {
        expect(await caller.get(callId)).toMatchObject({
          url: target.url + paths[index],
          finalUrl,
        });
      }
    }
  });

  test("never holds a password, and nor does the journal, a reply or a log line", async () => {
    const [database, target] = [await emptyDatabase(), await okTarget()];
    const caller = await testCaller(database.url);
    const seen = await database.transaction(async (locked) => {
      await locked.query("LOCK TABLE call_logs");
      const reply = await caller.call(`http://ada:secret@127.0.0.1:${target.port}`);
      const error = await failureOf(caller.call(`http://ada:secret@127.0.0.2:${target.port}`));
      const files = readdirSync(caller.journalFolder).filter((name) => name.endsWith(".log"));
      const journal = files.map((name) => readFileSync(join(caller.journalFolder, name))).join("");
      expect(journal).toContain("ada:***@127.0.0.2");
      return [reply, error, journal];
    });
    await caller.stored();
    const rows = await database.query("SELECT * FROM call_logs");
    expect(rows).toHaveLength(2);
    expect(inspect([seen, rows, caller.lines], { depth: 9 })).not.toContain("secret");
  });

  test("is complete after close, also for a call that was in flight", async () => {
    const database = await emptyDatabase();
    const target = await httpTarget((_, reply) => setTimeout(() => reply.end(), 100));
    const caller = await testCaller(database.url);
    const [reply] = await Promise.all([caller.call(target.url), caller.close()]);
    expect(await database.ids()).toEqual([reply.callId]);
    expect(readdirSync(caller.journalFolder)).toEqual([]);
  });

  test("is not kept without a database, and the history says so", async () => {
    const DATA_DIR = join(temporaryFolder(), "data");
    const caller = await testCaller(undefined, { DATA_DIR });
    const { callId } = await caller.call((await okTarget()).url);
    for (const read of [caller.list(), caller.get(callId)]) {
      await expect(read).rejects.toMatchObject({
        code: "unavailable",
        message: expect.stringContaining("DATABASE_URL"),
      });
    }
    expect(existsSync(DATA_DIR)).toBe(false);
  });
});

describe("load that is shed names its setting and leaves no row:", () => {
  test("too many calls to one host", async () => {
    const [database, target] = [await emptyDatabase(), await okTarget()];
    const caller = await testCaller(database.url, { CALLER_HOST_RATE: "1" });
    const [, error] = await Promise.all([
      caller.call(`http://a.test:${target.port}`),
      failureOf(caller.call(`http://A.test.:${target.port}`)),
      caller.call(`http://b.test:${target.port}`),
    ]);
    expect(error).toMatchObject({
      code: "resource_exhausted",
      reason: "HOST_THROTTLED",
      retryAfterSeconds: 1,
    });
    expect(error.message).toContain("CALLER_HOST_RATE");
    await caller.stored();
    expect(await database.ids()).toHaveLength(2);
    expect(caller.stats().refusals.HOST_THROTTLED).toBe(1);
  });

  test("too many calls in flight", async () => {
    const [database, target] = [await emptyDatabase(), await okTarget()];
    const caller = await testCaller(database.url, { CALLER_MAX_IN_FLIGHT: "2" });
    const admitted = [caller.call(target.url), caller.call(target.url)];
    expect(caller.stats().callsInFlight).toBe(2);
    const error = await failureOf(caller.call(target.url));
    expect(error).toMatchObject({
      code: "resource_exhausted",
      reason: "TOO_MANY_CALLS",
      retryAfterSeconds: 1,
    });
    expect(error.message).toContain("CALLER_MAX_IN_FLIGHT");
    await Promise.all(admitted);
    await caller.call(target.url);
    await caller.stored();
    expect(await database.ids()).toHaveLength(3);
    expect(caller.stats()).toMatchObject({ callsInFlight: 0, refusals: { TOO_MANY_CALLS: 1 } });
  });
});

test("tracing sees the outbound GET, and the insert with its calls' trace context", async () => {
  const [database, target] = [await emptyDatabase(), await okTarget()];
  const seen = [];
  const tracing = {
    currentTraceParent: () => "00-trace-span-01",
    traceFetcher: (fetcher) => (given, context) => {
      seen.push(given.shown);
      return fetcher(given, context);
    },
    traceInsert: (insert) => (records) => {
      seen.push(...records.map(({ traceParent }) => traceParent));
      return insert(records);
    },
  };
  const caller = await testCaller(database.url, {}, { tracing });
  await caller.call(target.url);
  await caller.stored();
  expect(seen).toEqual([target.url, "00-trace-span-01"]);
});
