import { randomUUID } from "node:crypto";
import { describe, expect, test } from "vitest";
import { createCallHistory } from "../../../src/services/caller/store/history.js";
import { emptyDatabase, testCaller } from "./harness.js";
import { failureOf, httpTarget } from "./outbound/targets.js";

const INSERT =
  "INSERT INTO call_logs (url, status_code, body_length, created_at) VALUES ($1, $2, 0, $3)";

async function callerWithRows(rows) {
  const database = await emptyDatabase();
  const caller = await testCaller(database.url);
  for (const row of rows) await database.query(INSERT, row);
  return {
    database,
    caller,
    urls: async (filter) => (await caller.list(filter)).calls.map(({ url }) => url),
  };
}

describe("ListCalls", () => {
  test("gives rows of one millisecond, and of one microsecond, once each at page size 1", async () => {
    const micros = ["100", "200", "300", "300", "300", "999"];
    const { caller, database } = await callerWithRows(
      micros.map((part) => [`http://a.test/${part}`, 200, `2020-01-01T00:00:00.000${part}Z`]),
    );
    const walked = [];
    let pageToken = "";
    do {
      const page = await caller.list({ pageSize: 1, pageToken });
      walked.push(...page.calls);
      pageToken = page.nextPageToken;
      await database.query(INSERT, ["http://a.test/newer", 200, new Date()]);
    } while (pageToken !== "");
    expect(walked.map(({ url }) => url.slice(-3))).toEqual(micros.toReversed());
    expect(new Set(walked.map(({ id }) => id)).size).toBe(6);
  });

  test("filters by host, status, failure and time", async () => {
    const rows = [
      ["http://a.test:81/1", 200, "2020-01-01T00:00:01Z"],
      ["https://ada@A.Test./2", 404, "2020-01-01T00:00:02Z"],
      ["http://b.test?x=@a.test", 0, "2020-01-01T00:00:03Z"],
      ["http://[::1]:81/4", 200, "2020-01-01T00:00:04Z"],
      ["http://bücher.test/5", 500, "2020-01-01T00:00:05Z"],
    ];
    const { urls } = await callerWithRows(rows);
    for (const [filter, numbers] of [
      [{}, [5, 4, 3, 2, 1]],
      [{ host: " A.TEST " }, [2, 1]],
      [{ host: "::1" }, [4]],
      [{ host: "[::1]" }, [4]],
      [{ host: "Bücher.test" }, [5]],
      [{ host: "test" }, []],
      [{ statusCode: 200 }, [4, 1]],
      [{ statusCode: 0 }, [3]],
      [{ failed: true }, [3]],
      [{ failed: false }, [5, 4, 2, 1]],
      [{ since: "2020-01-01T01:00:02+01:00", until: "1577836804" }, [3, 2]],
      [{ host: "a.test", statusCode: 404, failed: false, since: "0" }, [2]],
    ]) {
      expect(await urls(filter), JSON.stringify(filter)).toEqual(
        numbers.map((number) => rows[number - 1][0]),
      );
    }
  });

  test("names a wrong filter, and a token that is damaged or from other filters", async () => {
    const row = ["http://a.test", 200, new Date()];
    const { caller } = await callerWithRows([row, row]);
    const { nextPageToken } = await caller.list({ pageSize: 1 });
    for (const [filter, field] of [
      [{ host: "a\0b" }, "host"],
      [{ host: "http://a.test" }, "host"],
      [{ host: "a.test:80" }, "host"],
      [{ since: "2020-13-01T00:00:00Z" }, "since"],
      [{ until: "soon" }, "until"],
      [{ pageToken: nextPageToken.slice(0, -2) }, "page_token"],
      [{ pageToken: nextPageToken, failed: false }, "page_token"],
    ]) {
      expect(await failureOf(caller.list(filter))).toMatchObject({
        code: "invalid_argument",
        details: [{ field }],
      });
    }
  });

  test("walks an index for every filter, with no sort", async () => {
    const { database } = await callerWithRows([]);
    await database.query(
      `INSERT INTO call_logs (url, status_code, body_length, created_at)
       SELECT 'http://h' || n % 50 || '.test', CASE n % 50 WHEN 0 THEN 0 WHEN 1 THEN 404 ELSE 200 END,
         0, timestamptz '2020-01-01Z' + n * interval '1 second'
       FROM generate_series(1, 20000) n`,
      [],
      { timeoutMs: 60_000 },
    );
    await database.query("ANALYZE call_logs", [], { timeoutMs: 60_000 });
    const explained = createCallHistory({
      query: (sql, values) => database.query(`EXPLAIN ${sql}`, values),
    });
    const middle = "2020-01-01T03:00:00Z";
    for (const [filter, index] of [
      [{}, "time"],
      [{ since: "2020-01-01T01:00:00Z", until: middle }, "time"],
      [{ statusCode: 200 }, "time"],
      [{ failed: false }, "time"],
      [{ host: "rare.test" }, "host"],
      [{ statusCode: 418 }, "status"],
      [{ failed: true }, "status"],
    ]) {
      for (const after of [undefined, { instant: middle, id: randomUUID() }]) {
        const plan = JSON.stringify(await explained.list(filter, after, 11));
        expect(plan).toContain(`Index Scan Backward using call_logs_by_${index}`);
        expect(plan).not.toContain("Sort");
      }
    }
  });
});

test("GetCall finds nothing for an unknown id, whatever it looks like", async () => {
  const { caller } = await callerWithRows([]);
  for (const id of [randomUUID(), "", "1", "a\0b"]) {
    expect(await failureOf(caller.get(id))).toMatchObject({
      code: "not_found",
      reason: "CALL_NOT_FOUND",
    });
  }
});

test("the Go service's table is adopted whole, and its insert keeps working", async () => {
  const database = await emptyDatabase();
  const goInsert = (url) =>
    database.query("INSERT INTO call_logs (url, status_code, body_length) VALUES ($1, 200, 7)", [
      url,
    ]);
  await database.query(`
    CREATE TABLE call_logs (
      id UUID PRIMARY KEY DEFAULT gen_random_uuid(), url TEXT NOT NULL, status_code INT NOT NULL,
      body_length INT NOT NULL, created_at TIMESTAMPTZ NOT NULL DEFAULT now());
    CREATE TABLE schema_migrations (version bigint PRIMARY KEY, dirty boolean NOT NULL);
    INSERT INTO schema_migrations VALUES (1, false)`);
  const hugeHost = Array.from({ length: 300 }, () => randomUUID()).join("");
  for (const url of ["http://ada:secret@a.test/old", "not a URL", `http://${hugeHost}`])
    await goInsert(url);
  const baseRows = () =>
    database.query(
      "SELECT id, url, status_code, body_length, created_at::text FROM call_logs ORDER BY id",
    );
  const before = await baseRows();

  const caller = await testCaller(database.url);
  expect(await baseRows()).toEqual(before);
  expect(await database.query("SELECT * FROM schema_migrations")).toEqual([
    { version: "1", dirty: false },
  ]);

  await goInsert("http://a.test/later");
  const target = await httpTarget((_, reply) => reply.end());
  await caller.call(`http://a.test:${target.port}`);
  await caller.stored();
  const { calls } = await caller.list({ host: "a.test" });
  expect(calls.map(({ url }) => url).sort()).toEqual([
    "http://a.test/later",
    `http://a.test:${target.port}`,
    "http://ada:***@a.test/old",
  ]);
  expect(calls.at(-1)).toMatchObject({ bodyLength: 7, durationMs: 0, timings: { dnsMs: 0 } });
  expect((await caller.list()).calls).toHaveLength(5);
});

test("retention deletes old calls only, and only when it is set", async () => {
  const daysAgo = (days) => new Date(Date.now() - days * 86_400_000);
  const { database, caller } = await callerWithRows([["http://a.test/recent", 200, daysAgo(6)]]);
  await database.query(
    `INSERT INTO call_logs (url, status_code, body_length, created_at)
     SELECT 'old', 200, 0, $1 FROM generate_series(1, 5100)`,
    [daysAgo(8)],
  );
  await caller.close();
  await (await testCaller(database.url)).close();
  expect(await database.ids()).toHaveLength(5101);

  await testCaller(database.url, { CALLER_RETENTION_DAYS: "7" });
  await expect
    .poll(() => database.query("SELECT url FROM call_logs LIMIT 2"))
    .toEqual([{ url: "http://a.test/recent" }]);
});
