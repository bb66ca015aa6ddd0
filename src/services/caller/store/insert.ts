import { asStatementError, type Database } from "../../../kit/index.js";
import type { CallRecord, InsertCalls } from "../domain/ports.js";
import { classifyInsertFailure } from "./insert-failure.js";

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
    error_reason, error_message)`;

// A replayed record must not get a second row. The key of a partitioned table has to include the
// time, which is the same in every replay.
const UNIQUE_KEYS = ["id", "id, created_at"];
const NO_SUCH_KEY = "42P10";

/** Builds an insert that skips stored records. It returns one row if it inserted anything. */
const insertOnce = (key: string): string => `
  WITH inserted AS (${INSERT} ON CONFLICT (${key}) DO NOTHING RETURNING 1)
  SELECT FROM inserted LIMIT 1`;

// The journal drops a batch once it is stored, so a replay must wait for the standby too.
const CONFIRM_REPLAY = { waitForReplication: "ifNoRows" } as const;

// These statements are for a partitioned table that has no unique key. The lock keeps a replay from
// racing the first attempt.
const ONE_AT_A_TIME = "SELECT pg_advisory_xact_lock('call_logs'::regclass::oid::integer, 0)";
const INSERT_IF_ABSENT = `${INSERT}
  WHERE NOT EXISTS (
    SELECT FROM call_logs stored WHERE stored.id = batch.id
      AND stored.created_at = timestamptz 'epoch' + started_at * interval '1 millisecond')`;

/** Inserts a batch in one statement, with one array for each column. */
export function createCallInserter(database: Database): InsertCalls {
  // The table may be converted to partitions while the caller runs, so each key is tried in turn.
  let keys = UNIQUE_KEYS;

  async function insert(columns: unknown[]): Promise<unknown> {
    for (const key of keys) {
      try {
        return await database.query(insertOnce(key), columns, CONFIRM_REPLAY);
      } catch (error) {
        if (asStatementError(error)?.code !== NO_SUCH_KEY) throw error;
        keys = keys.filter((other) => other !== key);
      }
    }
    return database.transaction(async (transaction) => {
      await transaction.query(ONE_AT_A_TIME);
      await transaction.query(INSERT_IF_ABSENT, columns, { waitForReplication: "always" });
    });
  }

  return async (records) => {
    // A JSON array without escapes becomes a PostgreSQL array literal when its brackets are
    // replaced with braces. That is much faster than letting pg encode each value.
    const column = (pick: (record: CallRecord) => number | string | undefined): unknown => {
      const values = records.map(pick);
      const json = JSON.stringify(values);
      return json.includes("\\") ? values : `{${json.slice(1, -1)}}`;
    };
    await insert([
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
    ]).catch((error: unknown) => {
      throw classifyInsertFailure(error);
    });
  };
}
