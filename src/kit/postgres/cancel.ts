import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import type { Session } from "./connect/session.js";

const CANCEL_REQUEST_CODE = 80877102;
const ATTEMPTS = 3;
const PAUSE_MS = 500;
// This timeout is long because PgBouncer 1.18 crashes if the socket closes while it is forwarding a
// cancel request.
const REQUEST_LIMIT_MS = 30_000;

/**
 * Stops the statement that a session is running, then drops the connection. Dropping it is not
 * enough: a statement that waits for a lock would run long after we reported that it failed.
 * The order matters, since PgBouncer discards a cancel for a client that has left.
 */
export async function cancelAndClose(
  session: Session,
  statementEnded: Promise<void>,
): Promise<void> {
  const socket = (session.client.connection.stream as Socket).unref();
  // A cancel request that arrives before its statement does nothing, so it is retried.
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    await sendCancel(session).catch(() => {});
    const stillRunning = sleep(PAUSE_MS, true, { ref: false });
    if (!(await Promise.race([statementEnded, stillRunning]))) break;
  }
  socket.destroy();
}

/** Sends a cancel request. The server does not reply; this resolves when it closes the socket. */
async function sendCancel({ client, openCancelSocket }: Session): Promise<void> {
  const request = Buffer.alloc(16);
  request.writeInt32BE(16, 0);
  request.writeInt32BE(CANCEL_REQUEST_CODE, 4);
  request.writeInt32BE(client.processID, 8);
  request.writeInt32BE(client.secretKey, 12);

  const limit = new AbortController();
  const timer = setTimeout(() => limit.abort(), REQUEST_LIMIT_MS).unref();
  try {
    const socket = await openCancelSocket(limit.signal);
    socket.resume().write(request);
    await new Promise((resolve) => socket.once("close", resolve));
  } finally {
    clearTimeout(timer);
  }
}
