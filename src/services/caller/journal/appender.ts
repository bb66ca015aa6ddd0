import { close, fdatasync, openSync, rmSync, writeSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { segmentName } from "./format.js";
import { type Segment, syncFolder } from "./segment-files.js";

const syncFile = promisify(fdatasync);
const closeFile = promisify(close);

export interface Appender {
  /** The segment that is open for writing, if one is. */
  active(): Segment | undefined;
  /**
   * Writes whole lines, without syncing them. If it throws, none of the lines counts as written.
   */
  write(data: Buffer, records: number): void;
  /** Ends the active segment. The next write begins another. */
  seal(): void;
  /** Syncs all written data to disk, and closes sealed segments. Calls must not overlap. */
  sync(): Promise<void>;
}

/** Writes the journal's newest file, and adds each file that it begins to `segments`. */
export function createAppender(
  folder: string,
  segments: Segment[],
  segmentBytes: number,
): Appender {
  const last = segments.at(-1);
  // Always start a new file, because an old one may end in a partly written record.
  let nextRecord = last === undefined ? 1 : last.first + Math.max(last.records, 1);
  let active: { segment: Segment; fd: number } | undefined;
  let sealed: number[] = [];
  let unsyncedData = false;
  let unsyncedName = false;

  function begin(): { segment: Segment; fd: number } {
    const path = join(folder, segmentName(nextRecord));
    const fd = openSync(path, "wx", 0o600);
    const segment: Segment = { path, first: nextRecord, records: 0, bytes: 0 };
    segments.push(segment);
    unsyncedName = true;
    return { segment, fd };
  }

  function seal(): void {
    if (active === undefined) return;
    sealed.push(active.fd);
    active = undefined;
  }

  return {
    active: () => active?.segment,
    seal,
    write(data, records) {
      active ??= begin();
      const { segment, fd } = active;
      try {
        for (let done = 0; done < data.length; ) done += writeSync(fd, data, done);
      } catch (error) {
        // The file may now end in a partial line, which would corrupt the next record.
        seal();
        // Remove an empty segment, or a full disk would gain one with every retry.
        if (segment.records === 0) {
          segments.pop();
          rmSync(segment.path, { force: true });
        }
        throw error;
      }
      segment.records += records;
      segment.bytes += data.length;
      nextRecord += records;
      unsyncedData = true;
      if (segment.bytes >= segmentBytes) seal();
    },
    async sync() {
      const work = sealed.map((fd) => syncFile(fd).finally(() => closeFile(fd)));
      if (active !== undefined && unsyncedData) work.push(syncFile(active.fd));
      if (unsyncedName) work.push(syncFolder(folder));
      sealed = [];
      unsyncedData = false;
      unsyncedName = false;
      for (const outcome of await Promise.allSettled(work)) {
        if (outcome.status === "rejected") throw outcome.reason;
      }
    },
  };
}
