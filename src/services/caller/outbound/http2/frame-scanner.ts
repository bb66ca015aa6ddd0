const HEADER_BYTES = 9;
const [DATA, HEADERS] = [0, 1];
const END_STREAM = 1;

/** Scans the headers of incoming HTTP/2 frames for two facts that Node does not expose. */
export class FrameScanner {
  /**
   * The id of the last stream that got END_STREAM. Node's `end` event cannot tell us that, because
   * it also fires for a stream that was reset.
   */
  endedStream: number = 0;
  readonly #header: Buffer = Buffer.alloc(HEADER_BYTES);
  #headerBytes: number = 0;
  #payloadDue: number = 0;

  /**
   * True if a frame is incomplete. The connection cannot be reused then, because the next reply
   * would be read as the rest of that frame.
   */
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
