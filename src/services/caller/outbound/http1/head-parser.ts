import { type Cursor, isBlank, LineReader, MalformedReply, trimBlanks } from "./lines.js";

// Go reads the status as a signed number of three characters.
const STATUS_LINE = /^HTTP\/(\d)\.(\d) +([\d+]\d\d)(?: |$)/;
const SPACED_FRAMING_HEADER = /^(?:content-length|transfer-encoding)[ \t]+$/;

/**
 * The reply does not start with a status line. The bytes may be left over from an earlier reply.
 */
export class NotHttp extends MalformedReply {
  constructor() {
    super("the reply does not start with an HTTP status line");
  }
}

/**
 * Reads the status line and headers of a reply by the rules of Go's net/http, skipping interim
 * replies. It keeps only the headers that the caller acts on; the others may hold any bytes.
 */
export class HeadParser {
  /** 11 for HTTP/1.1. */
  version: number = 0;
  statusCode: number = 0;
  contentLength: string | undefined;
  lengthsDiffer: boolean = false;
  /** If Transfer-Encoding or Connection is repeated, its values are joined with commas. */
  transferEncoding: string | undefined;
  connection: string = "";
  /** If one of the next four headers is repeated, its first value is used. */
  contentType: string | undefined;
  contentEncoding: string | undefined;
  location: string | undefined;
  upgrade: string | undefined;
  readonly #lines: LineReader = new LineReader();
  #irregular: boolean = false;
  #interim: boolean = false;
  /** The header that was read last. It is held back, since the next line may continue it. */
  #name: string | undefined;
  #value: string = "";

  /** Whether another parser could disagree on where the headers or the body end. */
  get doubtful(): boolean {
    return this.#irregular || this.#lines.sawBareLineFeed;
  }

  /** Returns true once the final reply's headers are complete. The cursor is then at the body. */
  read(cursor: Cursor): boolean {
    for (let line = this.#lines.next(cursor); line !== undefined; line = this.#lines.next(cursor)) {
      if (this.statusCode === 0) this.#readStatus(line);
      else if (isBlank(line.charCodeAt(0))) this.#unfold(line);
      else if (line !== "") this.#readHeader(line);
      else {
        this.#keepHeader();
        if (!this.#interim) return true;
        this.statusCode = 0;
        this.#lines.renewAllowance();
      }
    }
    // A server that does not speak HTTP may never send a line end, so fail as soon as the start is
    // wrong.
    const start = this.statusCode === 0 ? this.#lines.partial.slice(0, 5) : "";
    if (start !== "\r" && !"HTTP/".startsWith(start)) throw new NotHttp();
    return false;
  }

  #readStatus(line: string): void {
    if (line === "") {
      this.#irregular = true;
      return;
    }
    const match = STATUS_LINE.exec(line);
    if (match === null) throw new NotHttp();
    this.version = Number(match[1]) * 10 + Number(match[2]);
    this.statusCode = Number(match[3]);
    if (this.statusCode === 0) throw new MalformedReply("the reply has the status 000");
    this.#interim = this.statusCode >= 100 && this.statusCode < 200 && this.statusCode !== 101;
  }

  #readHeader(line: string): void {
    this.#keepHeader();
    const colon = line.indexOf(":");
    if (colon < 0) throw new MalformedReply("a header of the reply has no colon");
    this.#name = line.slice(0, colon).toLowerCase();
    this.#value = trimBlanks(line, colon + 1);
  }

  #unfold(line: string): void {
    if (this.#name === undefined) throw new MalformedReply("the reply's first header is indented");
    this.#irregular = true;
    this.#value += this.#value === "" ? trimBlanks(line) : ` ${trimBlanks(line)}`;
  }

  #keepHeader(): void {
    const name = this.#name;
    const value = this.#value;
    this.#name = undefined;
    if (name === undefined || this.#interim) return;
    if (name === "content-length") this.#keepLength(value.trim());
    else if (name === "content-type") this.contentType ??= value;
    else if (name === "content-encoding") this.contentEncoding ??= value;
    else if (name === "location") this.location ??= value;
    else if (name === "upgrade") this.upgrade ??= value;
    else if (name === "connection") this.connection += `,${value}`;
    else if (name === "transfer-encoding") {
      const earlier = this.transferEncoding;
      this.transferEncoding = earlier === undefined ? value : `${earlier},${value}`;
    } else if (SPACED_FRAMING_HEADER.test(name)) this.#irregular = true;
  }

  #keepLength(length: string): void {
    if (this.contentLength !== undefined) {
      this.#irregular = true;
      this.lengthsDiffer ||= length !== this.contentLength;
    }
    this.contentLength = length;
  }
}
