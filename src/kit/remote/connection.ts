import {
  type ClientHttp2Session,
  type ClientHttp2Stream,
  constants,
  type OutgoingHttpHeaders,
} from "node:http2";
import { NoAnswer } from "./no-answer.js";

const PROBE_EVERY_MS = 2000;
// Two silent intervals, so that a pause of our own event loop does not count against the peer.
const SILENT_INTERVALS = 2;
// A Node server takes 1000 quick resets for an attack and drops the connection, other calls included.
const RESETS_PER_SESSION = 500;
// Until a server names its limit on open calls. HTTP/2 advises no less, and many servers have just that.
const USUAL_CALL_LIMIT = 100;

/** An HTTP/2 connection to a back end. It is opened on demand, and again whenever it is lost. */
export interface BackendConnection {
  /**
   * A streaming call has a signal, which resets it. The stream's `close` would first end the body,
   * as if that were whole.
   */
  request(headers: OutgoingHttpHeaders, signal?: AbortSignal): ClientHttp2Stream;
  /** Lets the open calls finish and then closes. A later call dials anew. */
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
    retireIfCrowded();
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

  /** Calls over the server's limit wait for a place, which a streaming call may never give up. */
  function retireIfCrowded(): void {
    if (streamingCalls > callLimit / 2) retire();
  }

  function countStreaming(stream: ClientHttp2Stream): void {
    streamingCalls += 1;
    stream.on("close", () => (streamingCalls -= 1));
    retireIfCrowded();
  }

  return {
    retire,
    takesCalls: () => !isRetired && !session.closed && !session.destroyed,
    request(headers, signal) {
      try {
        const stream = session.request(headers, { endStream: false, signal });
        openCalls += 1;
        if (signal !== undefined) countStreaming(stream);
        return stream.on("close", onCallClosed);
      } catch (error) {
        // A header that cannot be sent is our fault, and says nothing of the back end.
        if (error instanceof TypeError) throw error;
        retire();
        throw new NoAnswer(error, { wasUnread: true });
      }
    },
  };
}

/**
 * A frozen or unplugged peer closes nothing, so its calls would wait long and its streams for ever.
 * The probe is an empty SETTINGS frame, which a peer must acknowledge. PING would not do: gRPC
 * servers hang up on a client that pings more than once in five minutes.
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
