CREATE TABLE monitors (
  -- A counter would tell people how many monitors the others have.
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  owner_id text NOT NULL,
  name text NOT NULL,
  url text NOT NULL,
  -- A number of the proto's Status enum.
  status smallint NOT NULL DEFAULT 0,
  detail text NOT NULL DEFAULT '',
  checked_at timestamptz
);
CREATE INDEX monitors_by_owner ON monitors (owner_id, id);
