import http2, {
  type ClientHttp2Session,
  type ClientHttp2Stream,
  type OutgoingHttpHeaders,
} from "node:http2";
import { NoAnswer } from "./no-answer.js";

const PING_EVERY_MS = 2000;
// Two silent intervals, so that a pause of our own event loop does not count against the peer.
const SILENT_INTERVALS = 2;
// A closing session cannot ping. This is longer than any deadline, and than the feed's heartbeat.
const SILENT_INTERVALS_WHEN_CLOSING = 20;
// A Node server takes 1000 quick resets for an attack and drops the connection, other calls included.
const RESETS_PER_SESSION = 500;

/** An HTTP/2 connection to a back end. It is opened on demand, and again whenever it is lost. */
export interface Connection {
  readonly url: string;
  /** The signal resets the stream. Its `close` would first end the body, as if that were whole. */
  request(headers: OutgoingHttpHeaders, signal?: AbortSignal): ClientHttp2Stream;
  close(): void;
}

export function createConnection(url: string): Connection {
  const sessions = new Set<ClientHttp2Session>();
  let current: ClientHttp2Session | undefined;
  let resets = 0;

  function open(): ClientHttp2Session {
    const session = http2.connect(url, { maxSessionMemory: 256, peerMaxConcurrentStreams: 10_000 });
    sessions.add(session);
    resets = 0;
    // Each open stream fails with the same error.
    session.on("error", () => {});
    session.once("close", () => sessions.delete(session));
    dropWhenSilent(session);
    return session;
  }

  function countReset(this: ClientHttp2Stream): void {
    if (this.rstCode === http2.constants.NGHTTP2_CANCEL) resets += 1;
  }

  return {
    url,
    request(headers, signal) {
      if (resets >= RESETS_PER_SESSION) current?.close();
      if (current === undefined || current.closed || current.destroyed) current = open();
      try {
        return current.request(headers, { endStream: false, signal }).on("close", countReset);
      } catch (error) {
        current.close();
        throw new NoAnswer(error);
      }
    },
    close() {
      for (const session of sessions) session.destroy();
    },
  };
}

/** A frozen or unplugged peer closes nothing, so its calls would wait long and its streams for ever. */
function dropWhenSilent(session: ClientHttp2Session): void {
  let heard = 0;
  let silentIntervals = 0;
  const timer = setInterval(() => {
    if (session.destroyed) return;
    const { bytesRead } = session.socket;
    silentIntervals = bytesRead === heard ? silentIntervals + 1 : 0;
    heard = bytesRead;
    if (silentIntervals >= (session.closed ? SILENT_INTERVALS_WHEN_CLOSING : SILENT_INTERVALS)) {
      session.destroy(new Error("the back end stopped answering"));
    } else if (!session.connecting && !session.closed) session.ping(() => {});
  }, PING_EVERY_MS).unref();
  session.once("close", () => clearInterval(timer));
}
