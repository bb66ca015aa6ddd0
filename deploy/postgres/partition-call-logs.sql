-- Partitions call_logs by day while it is in use. No row is copied: the present table becomes the
-- first partition. Run it with psql as the table's owner, and again if it stops half way.
-- See docs/operations/partitioning.md.
\set ON_ERROR_STOP on
SET statement_timeout = 0;
SET timezone = 'UTC';
SET datestyle = 'ISO';

SELECT relkind = 'r' AS is_plain, relowner::regrole AS owner, relnamespace::regnamespace AS schema,
  date_trunc('day', greatest(now(), (SELECT max(created_at) FROM call_logs))) + interval '2 days' AS bound
FROM pg_class WHERE oid = 'call_logs'::regclass \gset
SET ROLE :owner;
SET search_path = :schema, pg_temp;

-- Runs a statement that needs the table to itself. Inserts queue behind it, so it waits only briefly.
CREATE PROCEDURE pg_temp.when_free(statement text) LANGUAGE plpgsql AS $$
BEGIN
  SET LOCAL lock_timeout = '100ms';
  LOOP
    BEGIN
      EXECUTE statement;
      RETURN;
    EXCEPTION WHEN lock_not_available THEN
      RAISE NOTICE 'call_logs is in use; trying again';
      PERFORM pg_sleep(1);
    END;
  END LOOP;
END
$$;

\if :is_plain
  DO $$
  BEGIN
    IF EXISTS (SELECT FROM pg_depend WHERE refobjid = 'call_logs'::regclass
        AND classid IN ('pg_rewrite'::regclass, 'pg_trigger'::regclass, 'pg_policy'::regclass))
      OR EXISTS (SELECT FROM pg_constraint
        WHERE contype = 'f' AND 'call_logs'::regclass IN (conrelid, confrelid)) THEN
      RAISE 'call_logs has a view, trigger, foreign key or policy, which would stay with the old rows'
        USING HINT = 'Drop it, run this again, and create it anew.';
    END IF;
    -- These would fail the last step, and leave a constraint behind that soon blocks inserts.
    IF NOT EXISTS (SELECT FROM pg_index WHERE indrelid = 'call_logs'::regclass AND indisprimary) THEN
      RAISE 'call_logs needs a primary key';
    END IF;
    IF EXISTS (SELECT FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attname = 'created_at'
        WHERE indrelid = 'call_logs'::regclass AND indisvalid AND NOT indisprimary
          AND (indisexclusion OR indisunique AND attnum <> ALL (indkey[0:indnkeyatts - 1]))) THEN
      RAISE 'call_logs has an exclusion constraint, or a unique index without created_at'
        USING HINT = 'A partitioned table cannot have one. Drop it and run this again.';
    END IF;
  END
  $$;

  -- The two slow steps, which block nobody: the new key, and the proof that all rows fit the bound.
  DROP INDEX CONCURRENTLY IF EXISTS call_logs_first_pkey;
  CREATE UNIQUE INDEX CONCURRENTLY call_logs_first_pkey ON call_logs (id, created_at);
  CALL pg_temp.when_free(format(
    'ALTER TABLE call_logs DROP CONSTRAINT IF EXISTS call_logs_before_partitions,
       ADD CONSTRAINT call_logs_before_partitions CHECK (created_at < %L) NOT VALID', :'bound'));
  ALTER TABLE call_logs VALIDATE CONSTRAINT call_logs_before_partitions;
\endif

BEGIN;

\if :is_plain
  CALL pg_temp.when_free('LOCK TABLE call_logs');
  DO $$
  DECLARE
    definitions text[] := '{}';
    definition text;
    item record;
  BEGIN
    EXECUTE (SELECT format('ALTER TABLE call_logs DROP CONSTRAINT %I', conname)
      FROM pg_constraint WHERE conrelid = 'call_logs'::regclass AND contype = 'p');
    ALTER TABLE call_logs ADD PRIMARY KEY USING INDEX call_logs_first_pkey;
    -- The new table takes over the indexes' names, and adopts the indexes themselves.
    FOR item IN SELECT indexrelid::regclass AS name FROM pg_index
        WHERE indrelid = 'call_logs'::regclass AND indisvalid AND NOT indisprimary LOOP
      definitions := definitions || pg_get_indexdef(item.name);
      EXECUTE format('ALTER INDEX %s RENAME TO %I', item.name, 'first_' || item.name);
    END LOOP;
    ALTER TABLE call_logs RENAME TO call_logs_first;

    CREATE TABLE call_logs (
      LIKE call_logs_first INCLUDING DEFAULTS INCLUDING CONSTRAINTS INCLUDING GENERATED,
      PRIMARY KEY (id, created_at)
    ) PARTITION BY RANGE (created_at);
    ALTER TABLE call_logs DROP CONSTRAINT call_logs_before_partitions;
    FOREACH definition IN ARRAY definitions LOOP
      EXECUTE definition;
    END LOOP;
    FOR item IN SELECT acl.* FROM pg_class, aclexplode(relacl) acl
        WHERE oid = 'call_logs_first'::regclass LOOP
      EXECUTE format('GRANT %s ON call_logs TO %s', item.privilege_type,
        coalesce(nullif(item.grantee, 0)::regrole::text, 'PUBLIC'));
    END LOOP;
  END
  $$;
  ALTER TABLE call_logs ATTACH PARTITION call_logs_first FOR VALUES FROM (MINVALUE) TO (:'bound');
  ALTER TABLE call_logs_first DROP CONSTRAINT call_logs_before_partitions;
\endif

DO $$
BEGIN
  IF pg_get_partkeydef('call_logs'::regclass) <> 'RANGE (created_at)' THEN
    RAISE 'call_logs is already partitioned, but not by RANGE (created_at)';
  END IF;
END
$$;

CREATE OR REPLACE VIEW call_log_partitions AS
SELECT oid::regclass AS name,
  coalesce(substring(bounds FROM $$FROM \('(.*?)'\)$$)::timestamptz, '-infinity') AS since,
  coalesce(substring(bounds FROM $$TO \('(.*?)'\)$$)::timestamptz, 'infinity') AS until
FROM pg_inherits JOIN pg_class ON oid = inhrelid, pg_get_expr(relpartbound, oid) AS bounds
WHERE inhparent = 'call_logs'::regclass AND bounds <> 'DEFAULT';

-- The caller runs this every minute. It has the owner's rights, so the caller needs no DDL right.
-- It returns a row for each thing that went wrong.
CREATE OR REPLACE FUNCTION keep_call_log_partitions(retention_days integer) RETURNS SETOF text
LANGUAGE plpgsql SECURITY DEFINER
SET search_path FROM CURRENT SET timezone = 'UTC' SET datestyle = 'ISO' SET lock_timeout = '100ms'
AS $$
DECLARE
  today timestamptz := date_trunc('day', now());
  edge timestamptz;
  next_edge timestamptz;
  expired regclass;
BEGIN
  -- One replica at a time.
  IF NOT pg_try_advisory_xact_lock('call_logs'::regclass::oid::bigint) THEN RETURN; END IF;

  BEGIN
    SELECT coalesce(max(until), today) INTO edge FROM call_log_partitions;
    WHILE edge < today + interval '8 days' LOOP
      -- One partition covers all the days on which no caller ran.
      next_edge := greatest(date_trunc('day', edge) + interval '1 day', today);
      EXECUTE format('CREATE TABLE %I PARTITION OF call_logs FOR VALUES FROM (%L) TO (%L)',
        'call_logs_' || to_char(edge, 'YYYYMMDD'), edge, next_edge);
      edge := next_edge;
    END LOOP;
  EXCEPTION WHEN OTHERS THEN RETURN NEXT 'no partition was added: ' || SQLERRM;
  END;

  BEGIN
    SELECT max(until) INTO edge FROM call_log_partitions
    WHERE retention_days > 0 AND until <= now() - make_interval(days => retention_days)
      AND name::text <> 'call_logs_expired';
    IF edge IS NULL THEN RETURN; END IF;
    FOREACH expired IN ARRAY ARRAY(SELECT name FROM call_log_partitions WHERE until <= edge) LOOP
      EXECUTE format('DROP TABLE %s', expired);
    END LOOP;
    -- A journal that was away for long may still bring calls of those days.
    EXECUTE format(
      'CREATE TABLE call_logs_expired PARTITION OF call_logs FOR VALUES FROM (MINVALUE) TO (%L)', edge);
  EXCEPTION WHEN OTHERS THEN RETURN NEXT 'no partition was dropped: ' || SQLERRM;
  END;
END
$$;

-- Only those who may delete the rows may drop them.
REVOKE ALL ON FUNCTION keep_call_log_partitions FROM PUBLIC;
SELECT format('GRANT EXECUTE ON FUNCTION keep_call_log_partitions TO %s', grantee::regrole)
FROM pg_class, aclexplode(relacl)
WHERE oid = 'call_logs'::regclass AND privilege_type = 'DELETE' AND grantee <> 0 \gexec

SELECT keep_call_log_partitions(0) AS problem;
COMMIT;

SELECT * FROM call_log_partitions ORDER BY since;
