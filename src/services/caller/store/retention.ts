import { causeOf, DomainError, type Logger, type Queryable } from "../../../kit/index.js";

const CHUNK_ROWS = 5000;
const SWEEP_EVERY_MS = 60_000;
const DATABASE_AWAY_RETRY_MS = 1000;

// In short statements, so that no lock is held for long. Replicas skip each other's rows.
const DELETE_CHUNK = `
  WITH deleted AS (
    DELETE FROM call_logs WHERE id = ANY (ARRAY(
      SELECT id FROM call_logs WHERE created_at < now() - make_interval(days => $1)
      ORDER BY created_at LIMIT ${CHUNK_ROWS} FOR UPDATE SKIP LOCKED))
    RETURNING 1)
  SELECT count(*)::int AS count FROM deleted`;

export interface RetentionOptions {
  readonly database: Queryable;
  readonly days: number;
  readonly logger: Logger;
}

/** Deletes calls older than `days`, now and every minute. Returns the function that stops it. */
export function startCallRetention({ database, days, logger }: RetentionOptions): () => void {
  let stopped = false;
  let timer: NodeJS.Timeout | undefined;

  async function sweep(): Promise<void> {
    let pause = SWEEP_EVERY_MS;
    try {
      const [deleted] = await database.query<{ count: number }>(DELETE_CHUNK, [days]);
      if (deleted?.count) logger.debug({ deleted: deleted.count }, "deleted old call logs");
      if (deleted?.count === CHUNK_ROWS) pause = 0;
    } catch (error) {
      if (error instanceof DomainError) pause = DATABASE_AWAY_RETRY_MS;
      else logger.warn({ cause: causeOf(error) }, "failed to delete old call logs");
    }
    if (!stopped) timer = setTimeout(sweep, pause).unref();
  }

  void sweep();
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}
