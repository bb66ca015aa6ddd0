import type { CallFigures } from "../../../gen/caller/v1/caller_pb.js";
import type { Database, Plain } from "../../../kit/index.js";
import type { CallFilter } from "../domain/ports.js";
import { type StoredSummary, summaryTooSlow } from "../domain/summary.js";
import { type Bind, conditionsOf } from "./conditions.js";

const TOP = 10;
// This is shorter than the gateway's default timeout of 28 s.
const TIMEOUT_MS = 20_000;
const QUERY_CANCELED = "57014";

// The planner cannot tell that a million rows form few groups, so it would sort them on disk and
// JIT-compile the query. The timeout is set on the server, unless the server's own is shorter, so
// that a slow summary can be told from an outage. These settings end with the transaction.
const SETTINGS = `
  SELECT set_config('enable_sort', 'off', true), set_config('jit', 'off', true),
    set_config('work_mem', '64MB', true),
    set_config('statement_timeout', least(${TIMEOUT_MS}, nullif(setting::int, 0))::text, true)
  FROM pg_settings WHERE name = 'statement_timeout'`;

/** A URL's part between `//` and its path or query. Far cheaper than call_log_host's pattern. */
const authorityOf = (url: string): string => `split_part(split_part(${url}, '/', 3), '?', 1)`;
const hostAt = (authority: string): string => `call_log_host('http://' || ${authority})`;
const secondsAt = (time: string): string => `floor(extract(epoch FROM ${time}))`;

/** Computes p50 and p95 in whole microseconds, because integers sort faster than floats. */
const percentilesOf = (durations: string): string => `(
  SELECT percentile_disc(ARRAY[0.5, 0.95]) WITHIN GROUP (ORDER BY micros)
  FROM (${durations}) AS durations (micros))`;

/**
 * The summary is one statement, so that all figures come from one snapshot. It scans the rows
 * twice.
 */
const summarySql = (where: string, bucketSeconds: string): string => `
  WITH by_time AS MATERIALIZED (
    SELECT date_bin(make_interval(secs => ${bucketSeconds}), created_at, 'epoch') AS start,
      count(*) AS calls,
      count(*) FILTER (WHERE status_code = 0) AS failures,
      count(*) FILTER (WHERE status_code >= 400) AS http_errors,
      array_agg((1000 * duration_ms)::int8)
        FILTER (WHERE status_code <> 0 AND duration_ms IS NOT NULL) AS durations
    FROM call_logs WHERE ${where} GROUP BY 1
  ), by_target AS MATERIALIZED (
    -- Rows from the Go service have no host. It is worked out once for each group, further down.
    SELECT host,
      CASE WHEN host IS NULL THEN ${authorityOf("url")} END AS authority,
      CASE WHEN redirect_count > 0 THEN ${authorityOf("final_url")} END AS final_authority,
      CASE WHEN status_code = 0 THEN coalesce(nullif(error_reason, ''), 'UNKNOWN') END AS reason,
      count(*) AS calls,
      -- Arrays compare by their first element, so this is the newest sighting and its expiry.
      max(ARRAY[created_at, tls_expires_at]) FILTER (WHERE tls_expires_at IS NOT NULL) AS sighting
    FROM call_logs WHERE ${where} GROUP BY 1, 2, 3, 4
  ), hosts AS (
    SELECT coalesce(host, ${hostAt("authority")}) COLLATE "C" AS host, sum(calls) AS calls,
      coalesce(sum(calls) FILTER (WHERE reason IS NOT NULL), 0) AS failures
    FROM by_target GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT ${TOP}
  ), reasons AS (
    SELECT reason COLLATE "C" AS reason, sum(calls) AS calls
    FROM by_target WHERE reason IS NOT NULL GROUP BY 1
  ), certificates AS (
    SELECT coalesce(${hostAt("final_authority")}, host, ${hostAt("authority")}) COLLATE "C" AS host,
      ${secondsAt("(max(sighting))[2]")} AS expires, ${secondsAt("(max(sighting))[1]")} AS seen
    FROM by_target WHERE sighting IS NOT NULL GROUP BY 1 ORDER BY 2, 1 LIMIT ${TOP}
  )
  SELECT
    json_build_array(
      coalesce(sum(calls), 0), coalesce(sum(failures), 0), coalesce(sum(http_errors), 0),
      ${percentilesOf("SELECT unnest(durations) FROM by_time")}) AS total,
    json_agg(json_build_array(${secondsAt("start")}, json_build_array(
      calls, failures, http_errors, ${percentilesOf("SELECT unnest(durations)")}))) AS buckets,
    (SELECT json_agg(hosts ORDER BY calls DESC, host) FROM hosts) AS hosts,
    (SELECT json_agg(reasons ORDER BY calls DESC, reason) FROM reasons) AS reasons,
    (SELECT json_agg(certificates ORDER BY expires, host) FROM certificates) AS certificates
  FROM by_time`;

type Figures = [calls: number, failures: number, httpErrors: number, percentiles: number[] | null];

/** An empty list arrives as null. */
interface SummaryRow {
  readonly total: Figures;
  readonly buckets: [start: number, figures: Figures][] | null;
  readonly hosts: { host: string | null; calls: number; failures: number }[] | null;
  readonly reasons: { reason: string; calls: number }[] | null;
  readonly certificates: { host: string | null; expires: number; seen: number }[] | null;
}

export async function summarizeCalls(
  database: Database,
  filter: CallFilter,
  bucketSeconds: number,
): Promise<StoredSummary> {
  const values: unknown[] = [];
  const bind: Bind = (value) => `$${values.push(value)}`;
  const sql = summarySql(conditionsOf(filter, bind).join(" AND "), bind(bucketSeconds));
  const rows = await database
    .transaction(async (transaction) => {
      await transaction.query(SETTINGS);
      return transaction.query<SummaryRow>(sql, values, { timeoutMs: TIMEOUT_MS + 2000 });
    })
    .catch((error: Error) => {
      const { code } = (error.cause ?? {}) as { code?: string };
      throw code === QUERY_CANCELED ? summaryTooSlow() : error;
    });
  // An aggregate without GROUP BY always gives one row.
  const { total, buckets, hosts, reasons, certificates } = rows[0] as SummaryRow;
  return {
    total: toFigures(total),
    buckets: (buckets ?? []).map(([start, figures]) => ({
      start: BigInt(start),
      figures: toFigures(figures),
    })),
    hosts: (hosts ?? []).map(({ host, calls, failures }) => ({
      host: host ?? "",
      calls: BigInt(calls),
      failures: BigInt(failures),
    })),
    failureReasons: (reasons ?? []).map(({ reason, calls }) => ({ reason, calls: BigInt(calls) })),
    certificates: (certificates ?? []).map(({ host, expires, seen }) => ({
      host: host ?? "",
      expiresAt: BigInt(expires),
      seenAt: BigInt(seen),
    })),
  };
}

function toFigures([calls, failures, httpErrors, percentiles]: Figures): Plain<CallFigures> {
  const [p50 = 0, p95 = 0] = percentiles ?? [];
  return {
    calls: BigInt(calls),
    failures: BigInt(failures),
    httpErrors: BigInt(httpErrors),
    p50Ms: p50 / 1000,
    p95Ms: p95 / 1000,
  };
}
