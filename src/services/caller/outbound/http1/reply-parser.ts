import type { ReplyListener } from "../connection.js";
import { type BodyParser, ChunkedBody, SizedBody } from "./body-parsers.js";
import { type Framing, framingOf, keepsAlive } from "./framing.js";
import { HeadParser } from "./head-parser.js";
import type { Cursor } from "./lines.js";

/** Reads one HTTP/1 reply as its bytes arrive, and tells a listener of its headers and body. */
export class ReplyParser {
  readonly listener: ReplyListener;
  sawBytes: boolean = false;
  readonly #head: HeadParser = new HeadParser();
  #framing: Framing | undefined;
  #body: BodyParser | undefined;

  constructor(listener: ReplyListener) {
    this.listener = listener;
  }

  get doubtful(): boolean {
    return this.#head.doubtful || this.#framing?.doubtful === true || this.#body?.doubtful === true;
  }

  get endsWithConnection(): boolean {
    return this.#framing?.body === "untilClose";
  }

  get keepsAlive(): boolean {
    return keepsAlive(this.#head);
  }

  /** True once the reply is complete; the cursor is then just past it. Throws MalformedReply. */
  read(cursor: Cursor): boolean {
    this.sawBytes = true;
    if (this.#body === undefined && this.#head.read(cursor)) this.#beginBody();
    return this.#body?.read(cursor, this.listener) ?? false;
  }

  #beginBody(): void {
    const head = this.#head;
    this.#framing = framingOf(head);
    const { body } = this.#framing;
    if (body === "chunked") this.#body = new ChunkedBody();
    else this.#body = new SizedBody(body === "untilClose" ? Number.POSITIVE_INFINITY : body);
    this.listener.onHead({
      statusCode: head.statusCode,
      length: typeof body === "number" ? body : Number.NaN,
      contentType: head.contentType ?? "",
      contentEncoding: head.contentEncoding ?? "",
      location: head.location ?? "",
    });
  }
}
