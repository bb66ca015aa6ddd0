const HEADER_BYTES = 9;
const [DATA, HEADERS] = [0, 1];
const END_STREAM = 1;

/** Follows the frame headers in what a target sends, for two facts that Node does not give. */
export class FrameScanner {
  /** The last stream that the target ended. Node also ends one that was reset, as if it were whole. */
  endedStream: number = 0;
  readonly #header: Buffer = Buffer.alloc(HEADER_BYTES);
  #headerBytes: number = 0;
  #payloadDue: number = 0;

  /** An unfinished frame would swallow the start of the next reply. */
  get withinFrame(): boolean {
    return this.#headerBytes > 0 || this.#payloadDue > 0;
  }

  scan(bytes: Buffer): void {
    let at = 0;
    while (at < bytes.length) {
      if (this.#payloadDue > 0) {
        const skipped = Math.min(this.#payloadDue, bytes.length - at);
        this.#payloadDue -= skipped;
        at += skipped;
      } else {
        const copied = bytes.copy(this.#header, this.#headerBytes, at);
        this.#headerBytes += copied;
        at += copied;
        if (this.#headerBytes === HEADER_BYTES) this.#readHeader();
      }
    }
  }

  #readHeader(): void {
    const type = this.#header.readUInt8(3);
    const flags = this.#header.readUInt8(4);
    if ((type === DATA || type === HEADERS) && (flags & END_STREAM) !== 0) {
      this.endedStream = this.#header.readUInt32BE(5) & 0x7fffffff;
    }
    this.#payloadDue = this.#header.readUIntBE(0, 3);
    this.#headerBytes = 0;
  }
}
