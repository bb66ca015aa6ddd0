import { asStatementError, type Queryable } from "../../../kit/index.js";
import { type CallRecord, type InsertCalls, RecordsRefused } from "../domain/ports.js";

const INSERT = `
  INSERT INTO call_logs (
    created_at, id, url, host, status_code, body_length, duration_ms, final_url, redirect_count,
    content_type, dns_ms, connect_ms, tls_ms, first_byte_ms, transfer_ms, tls_expires_at,
    error_reason, error_message)
  SELECT
    timestamptz 'epoch' + started_at * interval '1 millisecond', id, url, host, status_code,
    body_length, duration_ms, coalesce(final_url, url), redirect_count, content_type, dns_ms,
    connect_ms, tls_ms, first_byte_ms, transfer_ms, to_timestamp(nullif(tls_expires_at, 0)),
    error_reason, error_message
  FROM unnest(
    $1::int8[], $2::uuid[], $3::text[], $4::text[], $5::int4[], $6::int4[], $7::float8[],
    $8::text[], $9::int4[], $10::text[], $11::float8[], $12::float8[], $13::float8[],
    $14::float8[], $15::float8[], $16::int8[], $17::text[], $18::text[]
  ) AS batch (
    started_at, id, url, host, status_code, body_length, duration_ms, final_url, redirect_count,
    content_type, dns_ms, connect_ms, tls_ms, first_byte_ms, transfer_ms, tls_expires_at,
    error_reason, error_message)
  ON CONFLICT (id) DO NOTHING`;

// SQLSTATE classes that blame a row: its data, a constraint, a size limit, a trigger's exception.
// Any other refusal, such as a missing table or privilege, is waited out with the records kept.
const ROW_AT_FAULT = /^(22|23|54|P0)/;

/** Inserts a batch in one statement, with one array for each column. */
export function createCallInserter(database: Queryable): InsertCalls {
  return async (records) => {
    // A JSON list of numbers, strings and nulls is an array literal but for its brackets, as long
    // as it holds no escape. That is much cheaper than the encoding that pg does value by value.
    const column = (pick: (record: CallRecord) => number | string | undefined): unknown => {
      const values = records.map(pick);
      const json = JSON.stringify(values);
      return json.includes("\\") ? values : `{${json.slice(1, -1)}}`;
    };
    try {
      await database.query(INSERT, [
        column((call) => call.startedAt),
        column((call) => call.id),
        column((call) => call.url),
        column((call) => call.host),
        column((call) => call.statusCode),
        column((call) => call.bodyLength),
        column((call) => call.durationMs),
        column((call) => (call.finalUrl === call.url ? undefined : call.finalUrl)),
        column((call) => call.redirectCount),
        column((call) => call.contentType),
        column((call) => call.timings?.dnsMs),
        column((call) => call.timings?.connectMs),
        column((call) => call.timings?.tlsMs),
        column((call) => call.timings?.firstByteMs),
        column((call) => call.timings?.transferMs),
        column((call) => call.tlsExpiresAt),
        column((call) => call.errorReason),
        column((call) => call.errorMessage),
      ]);
    } catch (error) {
      const refusal = asStatementError(error);
      throw refusal && ROW_AT_FAULT.test(refusal.code ?? "")
        ? new RecordsRefused(refusal.message)
        : error;
    }
  };
}
