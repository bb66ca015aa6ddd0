import type { CallRecord } from "../domain/ports.js";

// Past either limit the writer has fallen behind, and has to read the files. Age is limited too,
// because a short string in a record can keep the long header that it was cut from in memory.
const MAX_BYTES = 2 * 1024 * 1024;
const MAX_AGE_MS = 500;

/**
 * The records that were last appended to the journal. While the database keeps up, the writer takes
 * them from here, which saves reading and parsing them again.
 */
export class RecentRecords {
  #appends: (readonly CallRecord[])[] = [];
  #bytes: number = 0;
  #beganAtMs: number = 0;

  /** `bytes` is the length of the records' lines in the journal. */
  add(records: readonly CallRecord[], bytes: number): void {
    const now = performance.now();
    if (this.#bytes + bytes > MAX_BYTES || now - this.#beganAtMs > MAX_AGE_MS) this.#forget();
    if (this.#bytes === 0) this.#beganAtMs = now;
    this.#appends.push(records);
    this.#bytes += bytes;
  }

  /** Forgets the records. It returns them if they are exactly the journal's last `bytes` bytes. */
  take(bytes: number): CallRecord[] | undefined {
    const records = bytes === this.#bytes ? this.#appends.flat() : undefined;
    this.#forget();
    return records;
  }

  #forget(): void {
    this.#appends = [];
    this.#bytes = 0;
  }
}
