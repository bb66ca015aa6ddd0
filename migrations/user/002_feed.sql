-- A change writes its event to the outbox, in its own transaction. Outbox ids are not in commit
-- order, so a reader that followed them would skip slow transactions. publish_user_events gives
-- committed events their positions afterwards, under a lock: gapless, and final once visible.
CREATE TABLE user_outbox (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  type text NOT NULL,
  user_id bigint NOT NULL
);

CREATE TABLE user_events (
  position bigint PRIMARY KEY,
  type text NOT NULL,
  user_id bigint NOT NULL,
  published_at timestamptz NOT NULL DEFAULT now()
);

-- One row. Its id tells this feed's tokens from those of another database.
CREATE TABLE user_feed (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  head bigint NOT NULL DEFAULT 0,
  pruned_through bigint NOT NULL DEFAULT 0
);
INSERT INTO user_feed DEFAULT VALUES;

-- One user's events keep their order: an outbox id is drawn while the user's row is locked.
CREATE FUNCTION publish_user_events(most integer)
RETURNS TABLE (feed_id uuid, feed_head bigint, feed_pruned_through bigint, moved integer)
LANGUAGE plpgsql AS $$
DECLARE
  last_position bigint;
BEGIN
  moved := 0;
  IF (SELECT min(id) FROM user_outbox) IS NOT NULL THEN
    SELECT head INTO last_position FROM user_feed FOR UPDATE;
    WITH taken AS (
      DELETE FROM user_outbox
      WHERE id = ANY (ARRAY(SELECT id FROM user_outbox ORDER BY id LIMIT most))
      RETURNING id, type, user_id
    )
    INSERT INTO user_events (position, type, user_id)
    SELECT last_position + row_number() OVER (ORDER BY id), type, user_id FROM taken;
    GET DIAGNOSTICS moved = ROW_COUNT;
    UPDATE user_feed SET head = last_position + moved;
  END IF;
  SELECT id, head, pruned_through INTO feed_id, feed_head, feed_pruned_through FROM user_feed;
  RETURN NEXT;
END
$$;
