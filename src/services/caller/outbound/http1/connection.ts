import type { Socket } from "node:net";
import {
  type OutboundConnection,
  type OutboundConnectionOptions,
  type ReplyListener,
  type Request,
  tlsFaultOf,
  USER_AGENT,
} from "../connection.js";
import { NotHttp } from "./head-parser.js";
import { type Cursor, MalformedReply } from "./lines.js";
import { ReplyParser } from "./reply-parser.js";

export class Http1Connection implements OutboundConnection {
  readonly origin: string;
  readonly socket: Socket;
  readonly tlsExpiresAt: number;
  readonly #onDoubtfulReply: () => void;
  /** Undefined while the connection is idle. */
  #reply: ReplyParser | undefined;
  #doubted: boolean = false;

  constructor({ origin, socket, tlsExpiresAt, onDoubtfulReply }: OutboundConnectionOptions) {
    this.origin = origin;
    this.socket = socket;
    this.tlsExpiresAt = tlsExpiresAt;
    this.#onDoubtfulReply = onDoubtfulReply;
    socket
      .on("data", (bytes: Buffer) => this.#read({ bytes, at: 0 }))
      .on("end", () => this.#onClosed())
      .on("error", (error) => this.#onClosed(error))
      .on("close", () => this.#onClosed());
  }

  get usable(): boolean {
    return !this.socket.destroyed;
  }

  get(request: Request, listener: ReplyListener): void {
    this.#reply = new ReplyParser(listener);
    if (this.socket.destroyed) this.#onClosed();
    else this.socket.write(requestText(request), "latin1");
  }

  pause(): void {
    this.socket.pause();
  }

  resume(): void {
    this.socket.resume();
  }

  destroy(): void {
    this.#reply = undefined;
    this.socket.destroy();
  }

  #read(cursor: Cursor): void {
    const reply = this.#reply;
    if (reply === undefined) {
      // These bytes arrived while the connection was idle. Many servers send a 408 as they close an
      // idle connection. Anything else means that the last reply was longer than it declared.
      if (this.usable && cursor.bytes.toString("latin1", 8, 12) !== " 408") this.#doubt();
      this.destroy();
      return;
    }
    let complete: boolean;
    try {
      complete = reply.read(cursor);
    } catch (error) {
      if (!(error instanceof MalformedReply)) throw error;
      this.#doubt();
      this.destroy();
      const cause = error.message;
      if (error instanceof NotHttp) reply.listener.onNoReply({ kind: "stale", cause });
      else reply.listener.onFailure(cause);
      return;
    }
    if (reply.doubtful || (complete && cursor.at < cursor.bytes.length)) this.#doubt();
    if (!complete) return;
    this.#reply = undefined;
    if (this.#doubted || !reply.keepsAlive) this.destroy();
    else if (this.socket.isPaused()) this.resume();
    reply.listener.onEnd();
  }

  #doubt(): void {
    if (!this.#doubted) this.#onDoubtfulReply();
    this.#doubted = true;
  }

  #onClosed(error?: NodeJS.ErrnoException): void {
    const reply = this.#reply;
    this.destroy();
    if (reply === undefined) return;
    if (!reply.sawBytes) {
      const { host } = new URL(this.origin);
      const cause = tlsFaultOf(host, error) ?? `${host} closed the connection without answering`;
      reply.listener.onNoReply({ kind: "stale", cause });
    } else if (error !== undefined) {
      reply.listener.onFailure(`the connection broke: ${error.code ?? error.message}`);
    } else if (reply.endsWithConnection) reply.listener.onEnd();
    else reply.listener.onFailure("the connection closed before the end of the reply");
  }
}

/** The headers are in Go's order. */
function requestText(request: Request): string {
  const { target, authority, authorization, referer, proxyAuthorization } = request;
  let text = `GET ${target} HTTP/1.1\r\nHost: ${authority}\r\nUser-Agent: ${USER_AGENT}\r\n`;
  if (authorization !== undefined) text += `Authorization: ${authorization}\r\n`;
  if (referer !== undefined) text += `Referer: ${referer}\r\n`;
  text += "Accept-Encoding: gzip\r\n";
  if (proxyAuthorization !== undefined) text += `Proxy-Authorization: ${proxyAuthorization}\r\n`;
  return `${text}\r\n`;
}
