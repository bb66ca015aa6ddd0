import type { Http2Stream } from "node:http2";

/**
 * Removes a stream's listeners when it closes, so that they do not keep its request in memory.
 *
 * Node holds a connection's open streams in a Map. Once that Map is in V8's old generation, its
 * discarded hash tables keep closed streams alive until the next full collection. On a long-lived
 * connection, the garbage collector would therefore copy nearly every request that has finished.
 */
export function releaseOnClose(stream: Http2Stream): void {
  stream.on("close", removeListeners);
}

// The other `close` listeners still run, because the event is already being emitted.
function removeListeners(this: Http2Stream): void {
  // Without the first call, the second would emit an event for each listener.
  this.removeAllListeners("removeListener").removeAllListeners();
}
