-- Runs in place of ../001_users.sql, and makes the same tables. It finds pg_trgm in any schema,
-- and leaves out the search index where that extension cannot be had.

-- The *_key columns hold the texts as the service folds them (case, Unicode form, invisible
-- characters). Folding there, and comparing bytes here, keeps the rules apart from the locale.
CREATE TABLE users (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  username text NOT NULL,
  email text NOT NULL,
  full_name text NOT NULL,
  username_key text COLLATE "C" NOT NULL CONSTRAINT users_username_unique UNIQUE,
  email_key text COLLATE "C" NOT NULL CONSTRAINT users_email_unique UNIQUE,
  full_name_key text COLLATE "C" NOT NULL,
  version integer NOT NULL DEFAULT 1,
  created_at timestamptz NOT NULL DEFAULT now(),
  updated_at timestamptz NOT NULL DEFAULT now()
);

-- Substring search. No text or query holds a newline, so a match never spans two fields.
DO $$
BEGIN
  CREATE EXTENSION IF NOT EXISTS pg_trgm;
  EXECUTE format(
    $index$CREATE INDEX users_search ON users
      USING gin ((username_key || E'\n' || email_key || E'\n' || full_name_key) %s.gin_trgm_ops)$index$,
    (SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'pg_trgm'));
EXCEPTION
  -- Another service is creating the extension at this moment. The migrator tries again.
  WHEN lock_not_available OR unique_violation OR deadlock_detected THEN RAISE;
  -- Each provider refuses an extension with a code of its own.
  WHEN OTHERS THEN RAISE WARNING 'users_search is not created: %', SQLERRM;
END
$$;

-- Idempotency keys. No reply is stored, and deleting the user erases the fingerprint.
CREATE TABLE user_create_requests (
  key bytea PRIMARY KEY,
  fingerprint bytea,
  user_id bigint,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX user_create_requests_user ON user_create_requests (user_id);
CREATE INDEX user_create_requests_age ON user_create_requests (created_at);
