-- Runs in place of ../001_call_logs.sql, and makes the same table. Its indexes are built
-- concurrently, so that the Go service goes on inserting while a large table is adopted.

-- The Go service's table. If that service made it already, it is adopted with its rows.
CREATE TABLE IF NOT EXISTS call_logs (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  url text NOT NULL,
  status_code int NOT NULL,
  body_length int NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);

-- All nullable: no row is rewritten, and an insert of url, status_code and body_length still works.
ALTER TABLE call_logs
  ADD COLUMN IF NOT EXISTS host text,
  ADD COLUMN IF NOT EXISTS duration_ms double precision,
  ADD COLUMN IF NOT EXISTS final_url text,
  ADD COLUMN IF NOT EXISTS redirect_count int,
  ADD COLUMN IF NOT EXISTS content_type text,
  ADD COLUMN IF NOT EXISTS dns_ms double precision,
  ADD COLUMN IF NOT EXISTS connect_ms double precision,
  ADD COLUMN IF NOT EXISTS tls_ms double precision,
  ADD COLUMN IF NOT EXISTS first_byte_ms double precision,
  ADD COLUMN IF NOT EXISTS transfer_ms double precision,
  ADD COLUMN IF NOT EXISTS tls_expires_at timestamptz,
  ADD COLUMN IF NOT EXISTS error_reason text,
  ADD COLUMN IF NOT EXISTS error_message text;

-- The host of a row that has only a url. It is cut short so that any URL fits in the index.
CREATE OR REPLACE FUNCTION call_log_host(url text) RETURNS text
  LANGUAGE sql IMMUTABLE PARALLEL SAFE
  RETURN left(lower(btrim(
    substring(url FROM '^[^:/?#]+://(?:[^/?#]*@)?(\[[^]]*\]|[^:/?#]*)'), '[].')), 253);

CREATE INDEX CONCURRENTLY call_logs_by_time ON call_logs (created_at, id);

CREATE INDEX CONCURRENTLY call_logs_by_host
  ON call_logs ((coalesce(host, call_log_host(url)) COLLATE "C"), created_at, id);

-- Most rows are 200s. They skip this index, and call_logs_by_time finds a page of them at once.
CREATE INDEX CONCURRENTLY call_logs_by_status ON call_logs (status_code, created_at, id)
  WHERE status_code <> 200;
