import { causeOf, DomainError, type Logger, type Queryable } from "../../../kit/index.js";

const CHUNK_ROWS = 5000;
const SWEEP_EVERY_MS = 60_000;
const DATABASE_DOWN_RETRY_MS = 1000;

// Rows are deleted in small chunks, so that no lock is held for long. Replicas skip each other's
// rows. The age is tested twice so that the outer scan also skips newer partitions.
const DELETE_CHUNK = `
  WITH deleted AS (
    DELETE FROM call_logs WHERE created_at < now() - $1 * interval '24 hours' AND id = ANY (ARRAY(
      SELECT id FROM call_logs WHERE created_at < now() - $1 * interval '24 hours'
      ORDER BY created_at LIMIT ${CHUNK_ROWS} FOR UPDATE SKIP LOCKED))
    RETURNING 1)
  SELECT count(*)::int AS count FROM deleted`;

// The function comes from deploy/postgres/partition-call-logs.sql.
const IS_PARTITIONED = `SELECT 1 WHERE to_regprocedure('keep_call_log_partitions(integer)') IS NOT NULL`;
const KEEP_PARTITIONS = "SELECT problem FROM keep_call_log_partitions($1) AS problem";

export interface RetentionOptions {
  readonly database: Queryable;
  /** 0 keeps calls for ever. */
  readonly days: number;
  readonly logger: Logger;
}

/**
 * Deletes calls older than `days` and creates upcoming daily partitions, now and every minute.
 * Returns a function that stops it.
 */
export function startCallRetention({ database, days, logger }: RetentionOptions): () => void {
  let stopped = false;
  let timer: NodeJS.Timeout | undefined;

  /** Creates and drops daily partitions. Returns false if the table has none, or if that failed. */
  async function keepPartitions(): Promise<boolean> {
    if ((await database.query(IS_PARTITIONED)).length === 0) return false;
    const warn = (cause: string): void =>
      logger.warn({ cause }, "failed to keep the partitions of call_logs");
    try {
      const problems = await database.query<{ problem: string }>(KEEP_PARTITIONS, [days]);
      for (const { problem } of problems) warn(problem);
      return true;
    } catch (error) {
      if (error instanceof DomainError) throw error;
      warn(causeOf(error));
      return false;
    }
  }

  /** Deletes one chunk of old calls, and returns whether more may remain. */
  async function removeOldCalls(): Promise<boolean> {
    // With partitions, rows are kept a day longer, because dropping their whole partition is much
    // cheaper than deleting them.
    const age = (await keepPartitions()) ? days + 1 : days;
    if (days === 0) return false;
    const [deleted] = await database.query<{ count: number }>(DELETE_CHUNK, [age]);
    if (deleted?.count) logger.debug({ deleted: deleted.count }, "deleted old call logs");
    return deleted?.count === CHUNK_ROWS;
  }

  async function sweep(): Promise<void> {
    let pause = SWEEP_EVERY_MS;
    try {
      if (await removeOldCalls()) pause = 0;
    } catch (error) {
      if (error instanceof DomainError) pause = DATABASE_DOWN_RETRY_MS;
      else logger.warn({ cause: causeOf(error), err: error }, "failed to delete old call logs");
    }
    if (!stopped) timer = setTimeout(sweep, pause).unref();
  }

  void sweep();
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}
