import { setTimeout as sleep } from "node:timers/promises";
import { causeOf, DomainError, type Logger } from "../../../kit/index.js";
import { InsertBlocked } from "../domain/insert-blocked.js";
import { type CallRecord, type InsertCalls, RecordsRefused } from "../domain/ports.js";
import { encodeRecord } from "./format.js";
import type { Losses } from "./losses.js";
import type { Spool } from "./spool.js";

// The writer waits this long between batches, so that one statement and one commit serve many
// calls.
const LINGER_MS = 100;
const RETRY_MS = 500;
const REPEAT_FAILURE_MS = 30_000;
const FLUSH_LIMIT_MS = 5000;

export interface WriterOptions {
  /** Undefined while the folder cannot be used. */
  readonly spool: () => Spool | undefined;
  readonly insert: InsertCalls;
  readonly losses: Losses;
  readonly logger: Logger;
}

export interface Writer {
  setAsideRecords(): number;
  /** Whether the last insert failed for a reason that an operator must fix. */
  isBlocked(): boolean;
  /** When the oldest call that the writer is working on began, in epoch milliseconds. */
  oldestStartedAt(): number | undefined;
  /** Flushes the waiting records and stops. It gives up at the first failure, or after 5 s. */
  close(): Promise<void>;
}

/** Moves records from the journal to the database, oldest first. */
export function startWriter({ spool, insert, losses, logger }: WriterOptions): Writer {
  const closing = new AbortController();
  let abandoned = false;
  let blocked = false;
  let setAsideRecords = 0;
  let oldestStartedAt: number | undefined;
  let failureLoggedAtMs: number | undefined;

  /**
   * Inserts the records, and returns those that the database rejects, each with its cause. It finds
   * them by splitting a rejected batch in half repeatedly.
   */
  async function store(records: readonly CallRecord[]): Promise<[CallRecord, string][]> {
    if (records.length === 0 || abandoned) return [];
    try {
      await insert(records);
      return [];
    } catch (error) {
      if (!(error instanceof RecordsRefused)) throw error;
      if (records.length === 1) return [[records[0] as CallRecord, error.message]];
      const half = records.length >> 1;
      return [...(await store(records.slice(0, half))), ...(await store(records.slice(half)))];
    }
  }

  async function setAside(from: Spool, line: string, cause: string, id?: string): Promise<void> {
    try {
      await from.setAside(line);
      setAsideRecords += 1;
      logger.error(
        { call_id: id, cause, error: cause },
        "failed to insert call log; the record is set aside",
      );
    } catch (error) {
      losses.add(1, `${cause}, and ${causeOf(error)}`);
    }
  }

  /** Moves one batch to the database. Returns false if there was none. */
  async function moveBatch(from: Spool): Promise<boolean> {
    const batch = await from.read();
    if (batch === undefined) return false;
    const { records, damaged } = batch;
    oldestStartedAt = records[0]?.startedAt;
    const refused = await store(records);
    if (abandoned) return false;
    for (const line of damaged) await setAside(from, `${line}\n`, "its checksum is wrong");
    for (const [record, cause] of refused) {
      await setAside(from, encodeRecord(record), cause, record.id);
    }
    await batch.done();
    oldestStartedAt = undefined;
    if (failureLoggedAtMs !== undefined) logger.info({}, "call logs are being inserted again");
    failureLoggedAtMs = undefined;
    return true;
  }

  /**
   * Moves batches until less than a full one is left, or until none is left when closing. Returns
   * false if that failed.
   */
  async function catchUp(): Promise<boolean> {
    const from = spool();
    if (from === undefined) return true;
    try {
      while (await moveBatch(from)) {
        if (!closing.signal.aborted && !from.hasFullBatch()) break;
      }
      blocked = false;
      return true;
    } catch (error) {
      blocked = error instanceof InsertBlocked;
      const now = performance.now();
      if (failureLoggedAtMs === undefined || now - failureLoggedAtMs > REPEAT_FAILURE_MS) {
        const waiting = from.backlog().records;
        const cause = causeOf(error);
        const err = blocked || error instanceof DomainError ? undefined : error;
        // `error` repeats `cause`, because the Go service's log line used that key.
        logger.error({ cause, error: cause, waiting, err }, "failed to insert call log");
        failureLoggedAtMs = now;
      }
      return false;
    }
  }

  async function run(): Promise<void> {
    const { signal } = closing;
    while (!signal.aborted) {
      const pause = (await catchUp()) ? LINGER_MS : RETRY_MS;
      await sleep(pause, undefined, { signal, ref: false }).catch(() => {});
    }
    if (!abandoned) await catchUp();
  }

  const running = run();
  return {
    setAsideRecords: () => setAsideRecords,
    isBlocked: () => blocked,
    oldestStartedAt: () => oldestStartedAt,
    async close() {
      closing.abort();
      let timer: NodeJS.Timeout | undefined;
      const limit = new Promise((resolve) => {
        timer = setTimeout(resolve, FLUSH_LIMIT_MS);
      });
      await Promise.race([running, limit]);
      clearTimeout(timer);
      abandoned = true;
    },
  };
}
