import { domainToUnicode } from "node:url";
import type { Queryable } from "../../../kit/index.js";
import type { CallFilter, CallHistory, CallPosition, StoredCall } from "../domain/ports.js";

// Rows from the Go service have nothing but the first five columns.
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

// The expression of the index call_logs_by_host.
const HOST = `(coalesce(host, call_log_host(url)) COLLATE "C")`;

export function createCallHistory(database: Queryable): CallHistory {
  return {
    get: async (id) => (await database.query<StoredCall>(`${SELECT} WHERE id = $1`, [id]))[0],
    list(filter, after, limit) {
      const { sql, values } = listQuery(filter, after, limit);
      return database.query<StoredCall>(sql, values);
    },
  };
}

function listQuery(
  { host, statusCode, failed, since, until }: CallFilter,
  after: CallPosition | undefined,
  limit: number,
): { sql: string; values: unknown[] } {
  const values: unknown[] = [];
  const bind = (value: unknown): string => `$${values.push(value)}`;
  const where = ["true"];
  if (host !== undefined) {
    // The Go service stored an international name as it was typed.
    const spellings = host.includes("xn--") ? [host, domainToUnicode(host)] : [host];
    where.push(`${HOST} IN (${spellings.map(bind).join(", ")})`);
  }
  if (statusCode !== undefined) where.push(`status_code = ${bind(statusCode)}`);
  if (failed !== undefined) where.push(failed ? "status_code = 0" : "status_code <> 0");
  if (since !== undefined) where.push(`created_at >= ${bind(since)}`);
  if (until !== undefined) where.push(`created_at < ${bind(until)}`);
  if (after !== undefined) {
    where.push(`(created_at, id) < (${bind(after.instant)}, ${bind(after.id)})`);
  }
  const order = `ORDER BY created_at DESC, id DESC LIMIT ${bind(limit)}`;
  return { sql: `${SELECT} WHERE ${where.join(" AND ")} ${order}`, values };
}
