import { createGunzip, type Gunzip } from "node:zlib";
import { bodyBroken, bodyTooLarge, targetUnreachable } from "../domain/errors.js";
import type { CallDeadline } from "./call-deadline.js";
import type { NoReply, OutboundConnection, ReplyHead, ReplyListener } from "./connection.js";
import type { Pool } from "./pool.js";

const REDIRECTS = new Set([301, 302, 303, 307, 308]);
// We wait for a redirect's body only if it is this short, so that the connection can be reused.
const MAX_REDIRECT_BODY_BYTES = 2048;

export interface Answer {
  readonly kind: "answer";
  readonly statusCode: number;
  readonly bodyLength: number;
  readonly contentType: string;
  /** The Location of a redirect that should be followed, or an empty string. */
  readonly location: string;
  readonly tlsExpiresAt: number;
}

export interface ExchangeOptions {
  readonly connection: OutboundConnection;
  readonly pool: Pool;
  readonly deadline: CallDeadline;
  readonly maxBodyBytes: number;
  readonly resolve: (outcome: Answer | NoReply) => void;
  readonly reject: (error: Error) => void;
}

/**
 * Receives one reply and counts its body without storing it. It then returns the connection to the
 * pool or closes it.
 */
export class Exchange implements ReplyListener {
  readonly #options: ExchangeOptions;
  #statusCode: number = 0;
  #contentType: string = "";
  #location: string = "";
  #bodyLength: number = 0;
  #gzipped: boolean = false;
  #gunzip: Gunzip | undefined;
  #ownsConnection: boolean = true;
  #over: boolean = false;

  constructor(options: ExchangeOptions) {
    this.#options = options;
  }

  onHead({ statusCode, length, contentType, contentEncoding, location }: ReplyHead): void {
    if (this.#over) return;
    this.#options.deadline.endPhase("firstByteMs");
    this.#statusCode = statusCode;
    this.#contentType = contentType;
    if (statusCode === 0) {
      // Node's HTTP/2 accepts status 0, but in the call log that status marks a failed call.
      this.#fail(targetUnreachable("the reply has the status 000"));
    } else if (location !== "" && REDIRECTS.has(statusCode)) {
      this.#location = location;
      // Waiting one turn lets a body that came with the headers be read, which keeps the connection
      // reusable.
      if (!(length <= MAX_REDIRECT_BODY_BYTES)) setImmediate(() => this.#succeed());
    } else if (contentEncoding.toLowerCase() === "gzip") {
      this.#gzipped = true;
    } else if (length > this.#options.maxBodyBytes) {
      this.#fail(bodyTooLarge(this.#options.maxBodyBytes));
    }
  }

  onBody(bytes: Buffer, start: number, end: number): void {
    if (this.#over || this.#location !== "") return;
    if (!this.#gzipped) {
      this.#count(end - start);
      return;
    }
    const { connection } = this.#options;
    this.#gunzip ??= createGunzip({ chunkSize: 64 * 1024 })
      .on("data", (decoded: Buffer) => this.#count(decoded.length))
      .on("drain", () => this.#ownsConnection && connection.resume())
      .on("end", () => this.#succeed())
      .on("error", (error) => this.#fail(bodyBroken(`gzip: ${error.message}`)));
    if (!this.#gunzip.write(Buffer.from(bytes.subarray(start, end)))) connection.pause();
  }

  onEnd(): void {
    if (this.#over) return;
    this.#ownsConnection = false;
    this.#options.pool.release(this.#options.connection);
    if (this.#gunzip === undefined) this.#succeed();
    else this.#gunzip.end();
  }

  onNoReply(noReply: NoReply): void {
    this.stop();
    this.#options.resolve(noReply);
  }

  onFailure(cause: string): void {
    if (this.#location !== "") this.#succeed();
    else this.#fail(this.#statusCode === 0 ? targetUnreachable(cause) : bodyBroken(cause));
  }

  stop(): void {
    if (this.#over) return;
    this.#over = true;
    this.#gunzip?.destroy();
    if (this.#ownsConnection) this.#options.connection.destroy();
  }

  #count(bytes: number): void {
    this.#bodyLength += bytes;
    const { maxBodyBytes } = this.#options;
    if (this.#bodyLength > maxBodyBytes) this.#fail(bodyTooLarge(maxBodyBytes));
  }

  #succeed(): void {
    if (this.#over) return;
    this.stop();
    this.#options.deadline.endPhase("transferMs");
    this.#options.resolve({
      kind: "answer",
      statusCode: this.#statusCode,
      bodyLength: this.#bodyLength,
      contentType: this.#contentType,
      location: this.#location,
      tlsExpiresAt: this.#options.connection.tlsExpiresAt,
    });
  }

  #fail(error: Error): void {
    this.stop();
    this.#options.reject(error);
  }
}
