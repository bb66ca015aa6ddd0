import type { Database } from "../../../kit/index.js";
import type { CallFilter, CallHistory, CallPosition, StoredCall } from "../domain/ports.js";
import type { CallSummaries } from "../domain/summary.js";
import { type Bind, conditionsOf } from "./conditions.js";
import { summarizeCalls } from "./summary.js";

// Rows that the Go service wrote have only the first five columns, so the others get defaults.
const SELECT = `
  SELECT id, url, status_code AS "statusCode", body_length AS "bodyLength",
    (extract(epoch FROM created_at) * 1000)::float8 AS "startedAt",
    to_char(created_at AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"') AS instant,
    coalesce(duration_ms, 0) AS "durationMs",
    coalesce(final_url, '') AS "finalUrl",
    coalesce(redirect_count, 0) AS "redirectCount",
    coalesce(content_type, '') AS "contentType",
    json_build_object(
      'dnsMs', coalesce(dns_ms, 0), 'connectMs', coalesce(connect_ms, 0),
      'tlsMs', coalesce(tls_ms, 0), 'firstByteMs', coalesce(first_byte_ms, 0),
      'transferMs', coalesce(transfer_ms, 0)) AS timings,
    coalesce(floor(extract(epoch FROM tls_expires_at)), 0)::float8 AS "tlsExpiresAt",
    coalesce(error_reason, '') AS "errorReason",
    coalesce(error_message, '') AS "errorMessage"
  FROM call_logs`;

export function createCallHistory(database: Database): CallHistory & CallSummaries {
  return {
    get: async (id) => (await database.query<StoredCall>(`${SELECT} WHERE id = $1`, [id]))[0],
    list(filter, after, limit) {
      const { sql, values } = listQuery(filter, after, limit);
      return database.query<StoredCall>(sql, values);
    },
    summarize: (filter, bucketSeconds) => summarizeCalls(database, filter, bucketSeconds),
  };
}

function listQuery(
  filter: CallFilter,
  after: CallPosition | undefined,
  limit: number,
): { sql: string; values: unknown[] } {
  const values: unknown[] = [];
  const bind: Bind = (value) => `$${values.push(value)}`;
  const where = conditionsOf(filter, bind);
  if (after !== undefined) {
    where.push(`(created_at, id) < (${bind(after.instant)}, ${bind(after.id)})`);
  }
  const order = `ORDER BY created_at DESC, id DESC LIMIT ${bind(limit)}`;
  return { sql: `${SELECT} WHERE ${where.join(" AND ")} ${order}`, values };
}
