import fc from "fast-check";
import pg from "pg";
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from "vitest";
import { createTestDatabase, type TestDatabase } from "../../support/database.js";
import { ask } from "../../support/http.js";
import { startApp, untilHealthy } from "../../support/services.js";

// Half an hour before the clocks of the database's time zone go forward.
const T0 = Date.parse("2026-03-29T00:30:00Z") / 1000;
let database: TestDatabase;
let caller: Awaited<ReturnType<typeof startApp>>;

beforeAll(async () => {
  database = await createTestDatabase();
  const alter = `ALTER DATABASE ${new URL(database.url).pathname.slice(1)} SET`;
  await database.query(`${alter} timezone = 'Europe/Paris'; ${alter} datestyle = 'SQL, DMY';
    ${alter} extra_float_digits = -12; ${alter} intervalstyle = 'sql_standard'`);
  caller = await startApp("caller", { DATABASE_URL: database.url, CALLER_RETENTION_DAYS: "0" });
  await untilHealthy(caller);
});
afterAll(async () => {
  await caller.stop();
  await database.drop();
});
beforeEach(async () => void (await database.query("TRUNCATE call_logs")));

const get = (query) => ask(caller.url, `/api/v1/calls/summary?${new URLSearchParams(query)}`);
const insert = (rows) =>
  database.query(
    `INSERT INTO call_logs (url, status_code, body_length, created_at, host, duration_ms,
       error_reason, tls_expires_at, final_url, redirect_count)
     SELECT url, status, 0, to_timestamp(at), host, ms, reason, to_timestamp(expires), final,
       (final IS NOT NULL)::int
     FROM json_to_recordset($1) AS r (url text, status int, at float8, host text, ms float8,
       reason text, expires int8, final text)`,
    [JSON.stringify(rows)],
  );

function sampleRows() {
  const name = fc.nat(13).map((n) => `h${n}.test`);
  const sample = fc.record({
    name,
    finalName: fc.option(name, { freq: 2 }),
    status: fc.constantFrom(200, 200, 200, 301, 400, 503, 0),
    ms: fc.integer({ min: 1, max: 9_000_000 }).map((micros) => micros / 1000),
    reason: fc.constantFrom("TARGET_TIMEOUT", "TARGET_UNREACHABLE"),
    expires: fc.option(fc.integer({ min: T0, max: T0 + 9e6 })),
    goUrl: fc.option(fc.constantFrom("http://#", "https://u:p@#:81/a/b", "http://#.?to=@x/y"), {
      freq: 2,
    }),
  });
  return fc.sample(sample, { seed: 7, numRuns: 900 }).map((row, index) => {
    const { name, finalName, status, goUrl } = row;
    const base = { name, status, at: T0 - 500 + index * 9.25 };
    if (goUrl !== null) return { ...base, url: goUrl.replace("#", name.toUpperCase()) };
    const ours = { ...base, url: `https://${name}/`, host: name, ms: row.ms };
    if (status === 0) return { ...ours, reason: row.reason };
    const final = finalName && `https://${finalName}:8443/x`;
    return { ...ours, finalName, final, expires: row.expires };
  });
}

function figuresOf(rows) {
  const times = rows.filter((row) => row.status !== 0 && row.ms).map((row) => row.ms);
  times.sort((a, b) => a - b);
  const rank = (percent) => times[Math.ceil((times.length * percent) / 100) - 1] ?? 0;
  return {
    calls: rows.length,
    failures: rows.filter((row) => row.status === 0).length,
    http_errors: rows.filter((row) => row.status >= 400).length,
    p50_ms: rank(50),
    p95_ms: rank(95),
  };
}

/** The summary worked out again, without SQL. `all` is in order of time. */
function expected(all, { since, until, bucket_seconds, host }) {
  const rows = all.filter(({ at, name }) => at >= since && at < until && name === (host ?? name));
  const groups = (some, keyOf) =>
    [...new Set(some.map(keyOf))].sort().map((key) => [key, some.filter((r) => keyOf(r) === key)]);
  const buckets = [];
  for (let start = since - (since % bucket_seconds); start < until; start += bucket_seconds) {
    const inside = rows.filter(({ at }) => at >= start && at < start + bucket_seconds);
    buckets.push({ start, figures: figuresOf(inside) });
  }
  const failed = rows.filter((row) => row.status === 0);
  const secured = rows.filter((row) => row.expires);
  return {
    since: Math.floor(since),
    until: Math.ceil(until),
    bucket_seconds,
    total: figuresOf(rows),
    buckets,
    hosts: groups(rows, (row) => row.name)
      .map(([host, some]) => ({ host, calls: some.length, failures: figuresOf(some).failures }))
      .sort((a, b) => b.calls - a.calls)
      .slice(0, 10),
    failure_reasons: groups(failed, (row) => row.reason ?? "UNKNOWN")
      .map(([reason, some]) => ({ reason, calls: some.length }))
      .sort((a, b) => b.calls - a.calls),
    certificates: groups(secured, (row) => row.finalName ?? row.name)
      .map(([host, some]) => [host, some.at(-1)])
      .map(([host, last]) => ({ host, expires_at: last.expires, seen_at: Math.floor(last.at) }))
      .sort((a, b) => a.expires_at - b.expires_at)
      .slice(0, 10),
  };
}

async function checkAgainstModel() {
  const rows = sampleRows();
  await insert(rows);
  for (const query of [
    { since: T0, until: T0 + 7200, bucket_seconds: 600 },
    { since: rows[101].at, until: rows[702].at, bucket_seconds: 7 },
    { since: T0 - 9000, until: T0 + 90_000, bucket_seconds: 86_400 },
    { since: T0, until: T0 + 7200, bucket_seconds: 900, host: "h3.test" },
    { since: T0, until: T0 + 7200, bucket_seconds: 3600, host: "none.test" },
  ]) {
    expect((await get(query)).json, JSON.stringify(query)).toEqual(expected(rows, query));
  }
}

test("agrees with a computation of its own, on our rows and the Go service's", checkAgainstModel);

test("takes the last 24 hours by default, up to a call of this moment", async () => {
  const now = Date.now() / 1000;
  await insert(
    [now, now - 80_000, now - 90_000].map((at) => ({ url: "http://a", status: 200, at })),
  );
  const { json } = await get({});
  expect(json).toMatchObject({ since: json.until - 86_400, bucket_seconds: 900 });
  expect(json.hosts).toEqual([{ host: "a", calls: 2, failures: 0 }]);
});

test("picks a round bucket for any window", async () => {
  for (const [seconds, bucket] of [
    [1, 1],
    [3600, 60],
    [7 * 86_400, 10_800],
    [366 * 86_400, 604_800],
  ]) {
    expect((await get({ since: T0, until: T0 + seconds })).json.bucket_seconds).toBe(bucket);
  }
});

test.each([
  [{ since: "yesterday" }, "since", "RFC 3339"],
  [{ host: "http://a.test" }, "host", "no scheme"],
  [{ since: T0, until: T0 }, "since", "before until"],
  [{ since: "9999-01-01T00:00:00Z" }, "since", "before until"],
  [{ since: 0 }, "since", "366 days"],
  [{ bucket_seconds: -1 }, "bucket_seconds", "negative"],
  [{ since: T0, until: T0 + 1001, bucket_seconds: 1 }, "bucket_seconds", "1001 buckets"],
])("refuses %j", async (query, field, message) => {
  const { status, json } = await get(query);
  expect(status).toBe(400);
  expect(json.details).toEqual([{ field, message: expect.stringContaining(message) }]);
});

test("gives the same figures when the table is partitioned by time", async () => {
  await database.query(`
    ALTER TABLE call_logs RENAME TO plain;
    CREATE TABLE call_logs (LIKE plain INCLUDING DEFAULTS) PARTITION BY RANGE (created_at);
    CREATE TABLE early PARTITION OF call_logs FOR VALUES FROM (MINVALUE) TO ('2026-03-29T01:07Z');
    CREATE TABLE late PARTITION OF call_logs DEFAULT`);
  await checkAgainstModel();
});

test("a summary that runs out of time says so, and not that the database is away", async () => {
  const url = `${database.url}${database.url.includes("?") ? "&" : "?"}statement_timeout=1000`;
  const hasty = await startApp("caller", { DATABASE_URL: url, CALLER_RETENTION_DAYS: "0" });
  onTestFinished(() => hasty.stop());
  await untilHealthy(hasty);
  const holder = new pg.Client(database.url);
  await holder.connect();
  onTestFinished(() => holder.end());
  await holder.query("BEGIN; LOCK call_logs");
  const { status, json } = await ask(hasty.url, "/api/v1/calls/summary");
  expect([status, json.reason]).toEqual([504, "SUMMARY_TOO_SLOW"]);
});
