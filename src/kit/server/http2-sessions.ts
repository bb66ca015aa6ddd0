import { constants, type ServerHttp2Session } from "node:http2";

const LAST_POSSIBLE_STREAM = 2 ** 31 - 1;
const GOODBYE_IDLE_MS = 50;

const idleChecks = new WeakMap<ServerHttp2Session, () => boolean>();

export interface IdleLimits {
  /** How long a connection may be idle. */
  readonly idleMs: number;
  /** How long an idle connection with an open stream has to answer a ping. */
  readonly pingMs: number;
}

/**
 * Closes an idle session, unless it has an open stream and its client answers a ping. This also
 * closes a session that sent GOAWAY for a protocol error, which Node leaves open.
 */
export function endWhenIdle(session: ServerHttp2Session, { idleMs, pingMs }: IdleLimits): void {
  let openStreams = 0;
  idleChecks.set(session, () => openStreams === 0);
  const onStreamClose = (): void => void openStreams--;
  session.on("stream", (stream) => {
    openStreams++;
    stream.on("close", onStreamClose);
  });

  session.setTimeout(idleMs);
  session.on("timeout", () => {
    if (openStreams === 0) return session.destroy();
    const unanswered = setTimeout(() => session.destroy(), pingMs).unref();
    session.ping((error) => {
      if (error) return;
      clearTimeout(unanswered);
      session.setTimeout(idleMs);
    });
  });
}

/**
 * Sends GOAWAY twice, a round trip apart, so that requests already on the wire are still served.
 */
export function sayGoodbye(session: ServerHttp2Session): void {
  if (session.closed || session.destroyed) return;
  session.goaway(constants.NGHTTP2_NO_ERROR, LAST_POSSIBLE_STREAM);
  session.ping(() => session.close());
  // After GOAWAY, Node stops reading a session that has no stream, and misses the ping's answer.
  setTimeout(() => idleChecks.get(session)?.() && session.close(), GOODBYE_IDLE_MS).unref();
}
