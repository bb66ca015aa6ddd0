import type { Socket } from "node:net";
import { Duplex } from "node:stream";

const GOAWAY = 7;
const TYPE_AT = 3;
const ERROR_CODE_AT = 13;
const LINGER_MS = 500;

/**
 * Stands between a socket and its HTTP/2 session, for two reasons:
 *
 * - When Node 20 cannot parse a connection (one header over 64 KiB is enough), it sends GOAWAY and
 *   stops reading, but emits no event. Seeing that frame go out is the only way to learn of it.
 * - A paused stream loses its buffered data if the target closes, so a body is held back here.
 */
export class Wire extends Duplex {
  readonly #socket: Socket;
  readonly #onGiveUp: (errorCode: number) => void;
  #held: boolean = false;

  constructor(socket: Socket, onGiveUp: (errorCode: number) => void) {
    super({ allowHalfOpen: false });
    this.#socket = socket;
    this.#onGiveUp = onGiveUp;
    socket
      .on("data", (bytes: Buffer) => this.destroyed || this.push(bytes) || socket.pause())
      .on("end", () => this.push(null))
      .on("close", () => socket.readableEnded || this.destroy());
  }

  hold(held: boolean): void {
    this.#held = held;
    if (held) this.#socket.pause();
    else this.#socket.resume();
  }

  override _read(): void {
    if (!this.#held) this.#socket.resume();
  }

  /**
   * Drains the socket briefly before closing it. Closing with unread bytes sends a TCP reset, after
   * which Node's own servers keep their end open.
   */
  override _destroy(_: Error | null, done: () => void): void {
    const socket = this.#socket;
    if (!socket.destroyed) {
      const timer = setTimeout(() => socket.destroy(), LINGER_MS).unref();
      socket.once("close", () => clearTimeout(timer));
      socket.unref().end().resume();
    }
    done();
  }

  /** Watches for an outgoing GOAWAY. This relies on Node writing each frame as a separate chunk. */
  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    const frames = chunks.map(({ chunk }) => chunk);
    for (const frame of frames) {
      const isGoaway = frame[TYPE_AT] === GOAWAY && frame.length >= ERROR_CODE_AT + 4;
      const errorCode = isGoaway ? frame.readUInt32BE(ERROR_CODE_AT) : 0;
      if (errorCode !== 0) setImmediate(this.#onGiveUp, errorCode);
    }
    // A write error is not passed on. It closes the socket, and that ends the session.
    this.#socket.write(Buffer.concat(frames), () => done());
  }
}
