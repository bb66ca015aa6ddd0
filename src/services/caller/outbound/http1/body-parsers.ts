import type { ReplyListener } from "../connection.js";
import { type Cursor, isBlank, LineReader, MalformedReply } from "./lines.js";

const SIZE_LINE = /^([\da-f]*)(?:;|[ \t\r]*$)/i;
const PLAIN_SIZE_LINE = /^[\da-f]+(?:;[^\r]*)?$/i;
const CHUNK_END = "\r\n";

export interface BodyParser {
  readonly doubtful: boolean;
  /** Passes the body's bytes to the listener. Returns true once the body is complete. */
  read(cursor: Cursor, listener: ReplyListener): boolean;
}

/** A body of a known length, or of Infinity if it ends with the connection. */
export class SizedBody implements BodyParser {
  readonly doubtful: boolean = false;
  #due: number;

  constructor(length: number) {
    this.#due = length;
  }

  read(cursor: Cursor, listener: ReplyListener): boolean {
    const { bytes, at } = cursor;
    cursor.at = Math.min(bytes.length, at + this.#due);
    this.#due -= cursor.at - at;
    if (cursor.at > at) listener.onBody(bytes, at, cursor.at);
    return this.#due === 0;
  }
}

export class ChunkedBody implements BodyParser {
  readonly #lines: LineReader = new LineReader();
  #expects: "size" | "data" | "chunkEnd" | "trailer" = "size";
  #chunk: SizedBody | undefined;
  #chunkEndBytes: number = 0;
  #irregular: boolean = false;

  get doubtful(): boolean {
    return this.#irregular || this.#lines.sawBareLineFeed;
  }

  read(cursor: Cursor, listener: ReplyListener): boolean {
    while (cursor.at < cursor.bytes.length) {
      if (this.#expects === "data") {
        if (this.#chunk?.read(cursor, listener)) this.#expects = "chunkEnd";
      } else if (this.#expects === "chunkEnd") {
        this.#readChunkEnd(cursor.bytes[cursor.at++]);
      } else {
        const line = this.#lines.next(cursor);
        if (line === undefined) return false;
        if (this.#expects === "size") this.#readSize(line);
        else if (line === "") return true;
        else if (!line.includes(":") && !isBlank(line.charCodeAt(0))) {
          throw new MalformedReply("a trailer has no colon");
        }
      }
    }
    return false;
  }

  #readSize(line: string): void {
    const digits = SIZE_LINE.exec(line)?.[1];
    if (digits === undefined) throw new MalformedReply("a chunk's size is not a number");
    this.#irregular ||= !PLAIN_SIZE_LINE.test(line);
    this.#lines.renewAllowance();
    // Go reads a missing size as 0.
    const size = Number.parseInt(`0${digits}`, 16);
    this.#chunk = new SizedBody(size);
    this.#expects = size === 0 ? "trailer" : "data";
  }

  // A chunk must end in CRLF. If a bare LF were accepted, a chunk that is one byte short would
  // pass, with its CR counted as data.
  #readChunkEnd(byte: number | undefined): void {
    if (byte !== CHUNK_END.charCodeAt(this.#chunkEndBytes)) {
      throw new MalformedReply("a chunk does not end where its size says");
    }
    this.#chunkEndBytes = (this.#chunkEndBytes + 1) % CHUNK_END.length;
    if (this.#chunkEndBytes === 0) this.#expects = "size";
  }
}
