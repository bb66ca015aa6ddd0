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
  ADD COLUMN host text,
  ADD COLUMN duration_ms double precision,
  ADD COLUMN final_url text,
  ADD COLUMN redirect_count int,
  ADD COLUMN content_type text,
  ADD COLUMN dns_ms double precision,
  ADD COLUMN connect_ms double precision,
  ADD COLUMN tls_ms double precision,
  ADD COLUMN first_byte_ms double precision,
  ADD COLUMN transfer_ms double precision,
  ADD COLUMN tls_expires_at timestamptz,
  ADD COLUMN error_reason text,
  ADD COLUMN error_message text;

-- The host of a row that has only a url. It is cut short so that any URL fits in the index.
CREATE OR REPLACE FUNCTION call_log_host(url text) RETURNS text
  LANGUAGE sql IMMUTABLE PARALLEL SAFE
  RETURN left(lower(btrim(
    substring(url FROM '^[^:/?#]+://(?:[^/?#]*@)?(\[[^]]*\]|[^:/?#]*)'), '[].')), 253);

CREATE INDEX call_logs_by_time ON call_logs (created_at, id);

CREATE INDEX call_logs_by_host
  ON call_logs ((coalesce(host, call_log_host(url)) COLLATE "C"), created_at, id);

-- Most rows are 200s. They skip this index, and call_logs_by_time finds a page of them at once.
CREATE INDEX call_logs_by_status ON call_logs (status_code, created_at, id)
  WHERE status_code <> 200;
