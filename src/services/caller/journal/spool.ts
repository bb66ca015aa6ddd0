import { appendFile, mkdir, rm } from "node:fs/promises";
import { join } from "node:path";
import type { Logger } from "../../../kit/index.js";
import type { CallRecord } from "../domain/ports.js";
import { createAppender } from "./appender.js";
import { decodeRecord, NEWLINE, SET_ASIDE_FILE } from "./format.js";
import { lockFolder } from "./lock.js";
import { RecentRecords } from "./recent-records.js";
import { findSegments, readRange, sizeOf } from "./segment-files.js";

const MAX_SEGMENT_BYTES = 4 * 1024 * 1024;
// This holds about 1,300 ordinary records, and is many times the size of the longest possible
// record.
const BATCH_BYTES = 512 * 1024;

export interface SpoolOptions {
  readonly folder: string;
  readonly maxBytes: number;
  readonly logger: Logger;
  readonly onLoss: (records: number, cause: string) => void;
}

export interface Batch {
  readonly records: readonly CallRecord[];
  /** The lines whose checksum is wrong. */
  readonly damaged: readonly string[];
  /** Removes the batch from the queue. Until then, every read returns it again. */
  done(): Promise<void>;
}

/** A queue of records in a locked folder. Its memory use does not grow with the backlog. */
export interface Spool {
  /** Bytes that may still be appended. */
  room(): number;
  /** `data` holds the lines of `records`. */
  append(data: Buffer, records: readonly CallRecord[]): void;
  /**
   * Returns the oldest records, or undefined if there are none. Finish one batch before reading the
   * next.
   */
  read(): Promise<Batch | undefined>;
  /** Whether a full batch is ready, so that waiting for more records would gain nothing. */
  hasFullBatch(): boolean;
  /**
   * Appends a line to the set-aside (dead-letter) file. Throws if that file is full or unwritable.
   */
  setAside(line: string): Promise<void>;
  backlog(): { records: number; bytes: number };
  /**
   * Syncs to disk, and seals the active file if all of its records are stored. Calls must not
   * overlap.
   */
  sync(): Promise<void>;
  /** Returns false if the folder has been removed since it was opened. */
  intact(): boolean;
  close(): Promise<void>;
}

export async function openSpool({
  folder,
  maxBytes,
  logger,
  onLoss,
}: SpoolOptions): Promise<Spool> {
  await mkdir(folder, { recursive: true, mode: 0o700 });
  const lock = await lockFolder(folder);
  const setAsidePath = join(folder, SET_ASIDE_FILE);
  const [segments, setAsideAtStart] = await Promise.all([
    findSegments(folder, logger),
    sizeOf(setAsidePath),
  ]).catch(async (error: unknown) => {
    await lock.release();
    throw error;
  });
  const appender = createAppender(folder, segments, Math.min(MAX_SEGMENT_BYTES, maxBytes / 8));
  let segmentBytes = segments.reduce((sum, { bytes }) => sum + bytes, 0);
  // How much of the oldest segment is in the database. This is not persisted, because replaying a
  // record is harmless.
  let stored = { records: 0, bytes: 0 };
  let setAsideBytes = setAsideAtStart;
  const recent = new RecentRecords();
  let closed = false;

  async function freeStoredSegments(): Promise<void> {
    for (let oldest = segments[0]; oldest !== undefined && !closed; oldest = segments[0]) {
      if (stored.bytes < oldest.bytes || oldest === appender.active()) return;
      segments.shift();
      segmentBytes -= oldest.bytes;
      stored = { records: 0, bytes: 0 };
      await rm(oldest.path, { force: true });
    }
  }

  async function read(): Promise<Batch | undefined> {
    await freeStoredSegments();
    const segment = segments[0];
    if (closed || segment === undefined || stored.bytes >= segment.bytes) return undefined;
    const remaining = segment.bytes - stored.bytes;
    const inMemory = recent.take(segmentBytes - stored.bytes);
    if (inMemory !== undefined && segments.length === 1) return batchOf(inMemory, [], remaining);
    const data = await readRange(segment.path, stored.bytes, Math.min(remaining, BATCH_BYTES));
    if (closed) return undefined;
    const end = data.lastIndexOf(NEWLINE);
    let lines: string[] = [];
    let bytes = data.length;
    if (end !== -1) {
      lines = data.toString("utf8", 0, end).split("\n");
      bytes = end + 1;
    } else if (data.length > 0) {
      logger.warn({ path: segment.path, bytes }, "skipped a torn record in the call journal");
    } else {
      if (segment === appender.active()) appender.seal();
      onLoss(segment.records - stored.records, `${segment.path} was removed or cut short`);
      bytes = segment.bytes - stored.bytes;
    }
    const records: CallRecord[] = [];
    const damaged: string[] = [];
    for (const line of lines) {
      const record = decodeRecord(line);
      if (record === undefined) damaged.push(line);
      else records.push(record);
    }
    return batchOf(records, damaged, bytes);
  }

  function batchOf(records: CallRecord[], damaged: string[], bytes: number): Batch {
    return {
      records,
      damaged,
      done() {
        const lines = records.length + damaged.length;
        stored = { records: stored.records + lines, bytes: stored.bytes + bytes };
        return freeStoredSegments();
      },
    };
  }

  async function sync(): Promise<void> {
    if (stored.bytes === segmentBytes) appender.seal();
    await appender.sync();
  }

  return {
    room: () => maxBytes - segmentBytes - setAsideBytes,
    append(data, records) {
      appender.write(data, records.length);
      recent.add(records, data.length);
      segmentBytes += data.length;
    },
    read,
    hasFullBatch: () => segments.length > 1 || segmentBytes - stored.bytes >= BATCH_BYTES,
    async setAside(line) {
      setAsideBytes = await sizeOf(setAsidePath);
      const bytes = Buffer.byteLength(line);
      // Nothing empties this file, so it is limited to a quarter of the journal's size.
      if (setAsideBytes + bytes > maxBytes / 4) throw new Error(`${setAsidePath} is full`);
      await appendFile(setAsidePath, line, { mode: 0o600, flush: true });
      setAsideBytes += bytes;
    },
    backlog: () => ({
      records: Math.max(
        0,
        segments.reduce((sum, { records }) => sum + records, -stored.records),
      ),
      bytes: segmentBytes - stored.bytes,
    }),
    sync,
    intact: lock.held,
    async close() {
      appender.seal();
      try {
        await appender.sync();
        await freeStoredSegments();
      } finally {
        closed = true;
        await lock.release();
      }
    },
  };
}
