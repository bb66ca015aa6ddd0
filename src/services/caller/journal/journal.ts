import { causeOf, type Logger, StartupError } from "../../../kit/index.js";
import type { CallRecord, InsertCalls, RecordCall } from "../domain/ports.js";
import type { JournalStats } from "../domain/stats.js";
import { encodeRecord, NEWLINE } from "./format.js";
import { createLosses } from "./losses.js";
import { openSpool, type Spool } from "./spool.js";
import { startWriter } from "./writer.js";

// A power loss may lose under a second of calls. This uses half of that, and leaves half for the
// sync itself.
const SYNC_EVERY_MS = 500;
const FULL = "the call journal is full (CALLER_JOURNAL_MAX_BYTES)";

export interface JournalOptions {
  /** An absolute path. */
  readonly folder: string;
  readonly maxBytes: number;
  /** How much of `maxBytes` other folders take. */
  readonly reservedBytes?: () => number;
  readonly insert: InsertCalls;
  readonly logger: Logger;
}

export interface Journal {
  /** Resolves once the record is written (but not yet synced), or is counted as lost. */
  readonly record: RecordCall;
  stats(): JournalStats;
  /** Stores records for up to 5 s. The rest stay in the folder for the next start. */
  close(): Promise<void>;
}

/**
 * Opens the journal, which keeps call records on disk until the database has them. It throws only
 * if another process has locked the folder. After any other error it counts the lost records and
 * keeps retrying.
 */
export async function openJournal(options: JournalOptions): Promise<Journal> {
  const { folder, maxBytes, reservedBytes = () => 0, insert, logger } = options;
  const losses = createLosses(logger);
  let spool: Spool | undefined;
  /**
   * Why the journal cannot be written. While this is set, writes are skipped until the next upkeep,
   * so a failing disk does not slow calls down.
   */
  let fault: string | undefined;
  let unwritten: CallRecord[] = [];
  let written: Promise<void> | undefined;
  let upkeep: Promise<void> | undefined;

  async function open(): Promise<void> {
    spool = await openSpool({ folder, maxBytes, logger, onLoss: losses.add });
  }

  function noteFault(error: unknown): void {
    fault = `the call journal in DATA_DIR cannot be written: ${causeOf(error)}`;
  }

  function writeRecords(): void {
    const records = unwritten;
    unwritten = [];
    written = undefined;
    if (spool === undefined || fault !== undefined) {
      losses.add(records.length, fault ?? "the call journal is closed");
      return;
    }
    let data = Buffer.from(records.map(encodeRecord).join(""));
    const offered = records.length;
    const room = spool.room() - reservedBytes();
    while (records.length > 0 && data.length > room) {
      records.pop();
      data = data.subarray(0, data.lastIndexOf(NEWLINE, -2) + 1);
    }
    losses.add(offered - records.length, FULL);
    try {
      if (records.length > 0) spool.append(data, records);
    } catch (error) {
      noteFault(error);
      losses.add(records.length, fault ?? "");
    }
  }

  async function reopen(): Promise<void> {
    const old = spool;
    spool = undefined;
    fault ??= `${folder} was removed`;
    await old?.close().catch(() => {});
    try {
      await open();
    } finally {
      const lost = (old?.backlog().records ?? 0) - backlog().records;
      losses.add(lost, `${folder} was removed`);
    }
  }

  async function keepUp(): Promise<void> {
    losses.report();
    try {
      if (spool?.intact() !== true) await reopen();
      fault = undefined;
    } catch (error) {
      noteFault(error);
    }
    await spool?.sync().catch(logSyncFailure);
    upkeep = undefined;
  }

  function logSyncFailure(error: unknown): void {
    logger.error({ cause: causeOf(error) }, "failed to sync the call journal");
  }

  function backlog(): { records: number; bytes: number } {
    return spool?.backlog() ?? { records: 0, bytes: 0 };
  }

  await open().catch((error: unknown) => {
    if (error instanceof StartupError) throw error;
    noteFault(error);
    logger.error({ cause: fault }, "calls will be answered but not logged");
  });
  if (backlog().records > 0) logger.info(backlog(), "replaying the call journal");
  const writer = startWriter({ spool: () => spool, insert, losses, logger });
  const timer = setInterval(() => {
    upkeep ??= keepUp();
  }, SYNC_EVERY_MS).unref();

  return {
    record(record) {
      unwritten.push(record);
      // The calls that end in one turn of the event loop share one write.
      written ??= new Promise((resolve) =>
        setImmediate(() => {
          writeRecords();
          resolve();
        }),
      );
      return written;
    },
    stats() {
      const { records, bytes } = backlog();
      const oldest = writer.oldestStartedAt();
      return {
        backlogRecords: records,
        backlogBytes: bytes,
        oldestPendingSeconds: oldest === undefined ? 0 : Math.max(0, Date.now() - oldest) / 1000,
        droppedRecords: losses.total(),
        setAsideRecords: writer.setAsideRecords(),
        blocked: writer.isBlocked(),
      };
    },
    async close() {
      await written;
      await writer.close();
      clearInterval(timer);
      await upkeep;
      const left = backlog();
      if (left.records > 0) logger.warn(left, "call logs stay in the journal until the next start");
      const closing = spool;
      spool = undefined;
      await closing?.close().catch(logSyncFailure);
      losses.report();
    },
  };
}
