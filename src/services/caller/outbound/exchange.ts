import type { IncomingHttpHeaders } from "node:http";
import { createGunzip, type Gunzip } from "node:zlib";
import type { Dispatcher } from "undici";
import { bodyBroken, bodyTooLarge, targetUnreachable } from "../domain/errors.js";
import type { Connection } from "./connection.js";
import type { Flight } from "./flight.js";
import type { Pool } from "./pool.js";

const REDIRECTS = new Set([301, 302, 303, 307, 308]);
// A redirect's body is read only if it is this short, and only to keep the connection.
const MAX_REDIRECT_BODY_BYTES = 2048;

export interface Answer {
  readonly statusCode: number;
  readonly bodyLength: number;
  readonly contentType: string;
  /** Not empty for a redirect that is to be followed. */
  readonly location: string;
  readonly tlsExpiresAt: number;
}

export interface ExchangeOptions {
  readonly connection: Connection;
  readonly pool: Pool;
  readonly flight: Flight;
  readonly maxBodyBytes: number;
  /** Gets undefined if the connection closed before the first byte of a response. */
  readonly resolve: (answer: Answer | undefined) => void;
  readonly reject: (error: Error) => void;
}

/** Reads one response, counting its body without keeping it, then frees or closes the connection. */
export class Exchange implements Dispatcher.DispatchHandler {
  readonly #options: ExchangeOptions;
  #statusCode: number = 0;
  #contentType: string = "";
  #location: string = "";
  #bodyLength: number = 0;
  /** Bytes still due on the wire; NaN if the response did not say. */
  #due: number = Number.NaN;
  #gzipped: boolean = false;
  #gunzip: Gunzip | undefined;
  #sent: boolean = false;
  #ownsConnection: boolean = true;
  #over: boolean = false;

  constructor(options: ExchangeOptions) {
    this.#options = options;
  }

  onRequestStart(): void {
    this.#sent = true;
    this.#options.connection.filter.expectResponse();
  }

  onResponseStart(_: unknown, statusCode: number, headers: IncomingHttpHeaders): void {
    // undici would take these for interim responses, and then trip over its own assertions.
    if (statusCode < 100 || statusCode === 101) {
      this.#fail(targetUnreachable(`the status ${statusCode} is no answer to a GET`));
    }
    if (statusCode < 200 || this.#over) return;
    this.#options.flight.endPhase("firstByteMs");
    this.#statusCode = statusCode;
    this.#contentType = first(headers["content-type"]);
    this.#due = Number(headers["content-length"]);
    if (REDIRECTS.has(statusCode)) this.#location = first(headers.location);

    if (this.#location !== "") {
      if (!(this.#due <= MAX_REDIRECT_BODY_BYTES)) this.#succeed();
    } else if (statusCode === 204 || statusCode === 304) {
      // These have no body whatever length they declare, but undici would hold them to it.
      if (this.#due > 0) this.#succeed();
    } else if (first(headers["content-encoding"]).trim().toLowerCase() === "gzip") {
      this.#gzipped = true;
    } else if (this.#due > this.#options.maxBodyBytes) {
      this.#fail(bodyTooLarge(this.#options.maxBodyBytes));
    }
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    if (this.#over || this.#location !== "" || chunk.length === 0) return;
    if (!this.#gzipped) {
      this.#count(chunk.length);
      return;
    }
    this.#due -= chunk.length;
    this.#gunzip ??= createGunzip({ chunkSize: 64 * 1024 })
      .on("data", (decoded: Buffer) => this.#count(decoded.length))
      .on("drain", () => controller.resume())
      .on("end", () => this.#succeed())
      .on("error", (error) => this.#fail(bodyBroken(`gzip: ${error.message}`)));
    // Paused on the last chunk, undici would take a close that follows for a broken body.
    if (!this.#gunzip.write(chunk) && this.#due !== 0) controller.pause();
  }

  onResponseEnd(): void {
    if (this.#over) return;
    this.#ownsConnection = false;
    this.#options.pool.release(this.#options.connection);
    if (this.#gunzip === undefined) this.#succeed();
    else this.#gunzip.end();
  }

  onResponseError(_: unknown, error: Error): void {
    if (this.#over) return;
    if (this.#location !== "") this.#succeed();
    else if (this.#statusCode !== 0) this.#fail(bodyBroken(error.message));
    else if (this.#sent && this.#options.connection.filter.sawBytes) {
      this.#fail(targetUnreachable(error.message));
    } else {
      this.stop();
      this.#options.resolve(undefined);
    }
  }

  stop(): void {
    if (this.#over) return;
    this.#over = true;
    this.#gunzip?.destroy();
    if (this.#ownsConnection) this.#options.connection.socket.destroy();
  }

  #count(bytes: number): void {
    this.#bodyLength += bytes;
    const { maxBodyBytes } = this.#options;
    if (this.#bodyLength > maxBodyBytes) this.#fail(bodyTooLarge(maxBodyBytes));
  }

  #succeed(): void {
    if (this.#over) return;
    this.stop();
    this.#options.flight.endPhase("transferMs");
    this.#options.resolve({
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

function first(header: string | string[] | undefined): string {
  return (Array.isArray(header) ? header[0] : header) ?? "";
}
