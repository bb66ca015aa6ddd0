CREATE TABLE orders (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  user_id text NOT NULL,
  -- What never changes once it is placed, as the proto's JSON.
  content jsonb NOT NULL,
  status smallint NOT NULL,
  payment_id text NOT NULL DEFAULT '',
  version integer NOT NULL DEFAULT 1,
  -- A hash of the principal and the idempotency key, if there was one.
  request_key text UNIQUE,
  created_at timestamptz NOT NULL DEFAULT now()
);

CREATE INDEX orders_by_user ON orders (user_id, id);
