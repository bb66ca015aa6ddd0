// Times GET /api/v1/calls/summary over a day that holds many calls.
// Usage: npm run build && node bench/summary.mjs [ROWS]. BENCH_DATABASE_URL names another server.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import pg from "pg";
import { cli, openPostgres } from "./databases.mjs";
import { endChildren, startServer } from "./processes.mjs";

const TARGET_MS = 2000;
const ROUNDS = 3;
const SINCE = 1_767_225_600;
const rows = Number(process.argv[2] ?? 1_000_000);
if (!Number.isInteger(rows) || rows < 1) {
  console.error("usage: node bench/summary.mjs [ROWS]");
  process.exit(2);
}

// 500 hosts, of which the first gets a fifth of the calls. One call in 50 fails.
const CALLS = `
  FROM generate_series(0, $1::int - 1) AS n,
    LATERAL (SELECT 'h' || floor(500 * (n * 7919::int8 % 1000 / 1000.0) ^ 4) || '.example.com' AS host,
      to_timestamp(${SINCE} + n * 86400.0 / $1) AS at, n % 50 = 0 AS failed) AS call,
    LATERAL (SELECT 'https://' || host || '/items/' || n AS url) AS target`;
const FILLS = {
  "rows of twotier": `
    INSERT INTO call_logs (url, status_code, body_length, created_at, host, duration_ms, final_url,
      redirect_count, content_type, dns_ms, connect_ms, tls_ms, first_byte_ms, transfer_ms,
      tls_expires_at, error_reason)
    SELECT url, CASE WHEN failed THEN 0 ELSE 200 END, 512, at, host, exp(2 + 5 * random()), url,
      0, 'application/json', 1, 2, 3, 4, 5,
      CASE WHEN NOT failed THEN to_timestamp(${SINCE} + 86400 * (30 + length(host))) END,
      CASE WHEN failed THEN 'TARGET_TIMEOUT' END ${CALLS}`,
  "rows of the Go service": `
    INSERT INTO call_logs (url, status_code, body_length, created_at) SELECT url, 200, 512, at ${CALLS}`,
};

async function measure(url) {
  const times = [];
  let calls;
  for (let round = 0; round < ROUNDS; round++) {
    const start = performance.now();
    const reply = await fetch(url);
    const summary = await reply.json();
    if (!reply.ok) throw new Error(`the summary failed: ${summary.message}`);
    times.push(Math.round(performance.now() - start));
    calls = summary.total.calls;
  }
  return { calls, times, median: times.toSorted((a, b) => a - b)[Math.floor(ROUNDS / 2)] };
}

const folder = mkdtempSync(join(tmpdir(), "twotier-bench-"));
const cleanups = [() => rmSync(folder, { recursive: true, force: true })];
const onExit = (cleanup) => cleanups.unshift(cleanup);
// Ending the caller fails the run, which then cleans up.
process.once("SIGINT", endChildren);
try {
  const postgres = await openPostgres(folder, onExit);
  const database = await postgres.database("product", rows, []);
  const client = new pg.Client(database.url);
  await client.connect();
  onExit(() => client.end());
  const env = { DATABASE_URL: database.url, DATA_DIR: folder, CALLER_RETENTION_DAYS: "0" };
  onExit(endChildren);
  const caller = await startServer("caller", [process.execPath, cli, "caller"], env, folder);
  const day = `${caller.url}/api/v1/calls/summary?since=${SINCE}&until=${SINCE + 86_400}`;

  console.log(`${postgres.description}; the target is ${TARGET_MS} ms`);
  for (const [name, fill] of Object.entries(FILLS)) {
    await client.query("TRUNCATE call_logs");
    await client.query(fill, [rows]);
    await client.query("VACUUM ANALYZE call_logs");
    await postgres.checkpoint();
    for (const [hosts, query] of [
      ["all hosts", ""],
      ["the busiest host", "&host=h0.example.com"],
    ]) {
      const { calls, times, median } = await measure(day + query);
      if (query === "" && calls !== rows) throw new Error(`counted ${calls} of ${rows} calls`);
      console.log(`${name}, ${hosts}: ${calls} calls in ${median} ms (${times.join(", ")})`);
      if (median >= TARGET_MS) process.exitCode = 1;
    }
  }
} finally {
  for (const cleanup of cleanups) await cleanup();
}
