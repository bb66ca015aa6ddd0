import {
  type ClientHttp2Session,
  type ClientHttp2Stream,
  constants,
  type OutgoingHttpHeaders,
} from "node:http2";
import { releaseOnClose } from "../http/closed-stream.js";
import { NoAnswer } from "./no-answer.js";

const PROBE_EVERY_MS = 2000;
// Two silent intervals, so that a pause of our own event loop does not count against the peer.
const SILENT_INTERVALS = 2;
// A Node server treats 1000 quick resets as an attack and drops the connection with all its calls,
// so a connection is replaced before that.
const RESETS_PER_SESSION = 500;
// The assumed limit on concurrent streams until the server sends its own. HTTP/2 recommends at
// least 100, and many servers use exactly that.
const USUAL_CALL_LIMIT = 100;

/** An HTTP/2 connection to a back end. It is opened on demand, and again whenever it is lost. */
export interface BackendConnection {
  /**
   * Starts a call. A streaming call passes a signal, which resets the stream. The stream's own
   * `close` would first end the request body, and the server would take it as complete.
   */
  request(headers: OutgoingHttpHeaders, signal?: AbortSignal): ClientHttp2Stream;
  /** Closes the connection once its open calls have finished. A later call opens a new one. */
  retire(): void;
}

export function createConnection(dial: () => ClientHttp2Session): BackendConnection {
  let current: Session | undefined;
  return {
    request(headers, signal) {
      if (!current?.takesCalls()) current = manage(dial());
      return current.request(headers, signal);
    },
    retire: () => current?.retire(),
  };
}

interface Session extends BackendConnection {
  takesCalls(): boolean;
}

function manage(session: ClientHttp2Session): Session {
  let openCalls = 0;
  let streamingCalls = 0;
  let callLimit = USUAL_CALL_LIMIT;
  let resets = 0;
  let isRetired = false;
  // Each open stream fails with the same error.
  session.on("error", () => {});
  session.on("remoteSettings", ({ maxConcurrentStreams }) => {
    callLimit = maxConcurrentStreams ?? callLimit;
    retireIfFullOfStreams();
  });
  dropWhenSilent(session);

  function retire(): void {
    isRetired = true;
    if (openCalls === 0) session.close();
  }

  function onCallClosed(this: ClientHttp2Stream): void {
    openCalls -= 1;
    if (this.rstCode === constants.NGHTTP2_CANCEL) resets += 1;
    if (isRetired || resets >= RESETS_PER_SESSION) retire();
  }

  /**
   * Calls over the server's stream limit are queued, and a streaming call may never end. So new
   * calls use a new connection once streams take up half of the limit.
   */
  function retireIfFullOfStreams(): void {
    if (streamingCalls > callLimit / 2) retire();
  }

  function countStreaming(stream: ClientHttp2Stream): void {
    streamingCalls += 1;
    stream.on("close", () => (streamingCalls -= 1));
    retireIfFullOfStreams();
  }

  return {
    retire,
    takesCalls: () => !isRetired && !session.closed && !session.destroyed,
    request(headers, signal) {
      try {
        const stream = session.request(headers, { endStream: false, signal });
        releaseOnClose(stream);
        openCalls += 1;
        if (signal !== undefined) countStreaming(stream);
        return stream.on("close", onCallClosed);
      } catch (error) {
        // An invalid header is a bug on this side, so it does not count against the back end.
        if (error instanceof TypeError) throw error;
        retire();
        throw new NoAnswer(error, { wasUnread: true });
      }
    },
  };
}

/**
 * Destroys a connection whose peer has gone silent. A frozen or unplugged peer does not close it,
 * so its calls would hang. The probe is an empty SETTINGS frame, which a peer must acknowledge.
 * PING would not do: gRPC servers hang up on a client that pings more than once in five minutes.
 */
function dropWhenSilent(session: ClientHttp2Session): void {
  let heard = 0;
  let silentIntervals = 0;
  const timer = setInterval(() => {
    if (session.destroyed) return;
    const bytesRead = session.socket?.bytesRead ?? heard;
    silentIntervals = bytesRead === heard ? silentIntervals + 1 : 0;
    heard = bytesRead;
    if (silentIntervals >= SILENT_INTERVALS)
      session.destroy(new Error("the back end stopped answering"));
    else if (!session.connecting && !session.pendingSettingsAck) session.settings({});
  }, PROBE_EVERY_MS).unref();
  session.once("close", () => clearInterval(timer));
}
