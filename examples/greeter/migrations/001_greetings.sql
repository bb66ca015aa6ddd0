CREATE TABLE IF NOT EXISTS greetings (
  call_id uuid PRIMARY KEY,
  user_id text NOT NULL,
  message text NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);
