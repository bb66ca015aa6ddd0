import type { Socket } from "node:net";

const HTTP2_PREFACE = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
const TLS_HANDSHAKE_RECORD = 0x16;

export type Protocol = "http/1.1" | "h2" | "tls";

/**
 * Detects the protocol from a connection's first bytes. It returns undefined if more bytes are
 * needed.
 */
export function protocolOf(firstBytes: Buffer): Protocol | undefined {
  if (firstBytes[0] === TLS_HANDSHAKE_RECORD) return "tls";
  const length = Math.min(firstBytes.length, HTTP2_PREFACE.length);
  if (HTTP2_PREFACE.compare(firstBytes, 0, length, 0, length) !== 0) return "http/1.1";
  return length === HTTP2_PREFACE.length ? "h2" : undefined;
}

/**
 * Reads until the protocol is clear, puts the bytes back, and hands over the paused socket. Each of
 * Node's servers speaks one protocol, so this is how one port serves them all.
 */
export function sniff(
  socket: Socket,
  timeoutMs: number,
  handOver: (protocol: Protocol) => void,
): void {
  let seen: Buffer = Buffer.alloc(0);
  const giveUp = (): void => void socket.destroy();
  const timer = setTimeout(giveUp, timeoutMs);
  const onData = (chunk: Buffer): void => {
    seen = Buffer.concat([seen, chunk]);
    const protocol = protocolOf(seen);
    if (protocol === undefined) return;
    clearTimeout(timer);
    socket.off("data", onData).off("end", giveUp).pause().unshift(seen);
    handOver(protocol);
  };
  socket.on("data", onData).on("end", giveUp).on("error", giveUp);
  socket.once("close", () => clearTimeout(timer));
}
