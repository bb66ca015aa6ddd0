import * as connect from "@connectrpc/connect/protocol-connect";
import * as grpc from "@connectrpc/connect/protocol-grpc";
import type { StreamOperation, UnaryOperation } from "../core/api.js";
import type { RequestContext } from "../core/context.js";
import { deadlineExceeded } from "../core/errors.js";
import { type Exchange, headerOf, interrupt, onClose, type RequestHead } from "../http/exchange.js";
import { isGrpc } from "./wire.js";

// Timers over 2 ** 31 overflow and fire at once. The margin is for the grace that callers add.
const MAX_TIMER_MS = 2 ** 31 - 1000;

/** The header in which a request's protocol states its timeout. */
export function timeoutHeaderOf(request: RequestHead): "grpc-timeout" | "connect-timeout-ms" {
  return isGrpc(request) ? "grpc-timeout" : "connect-timeout-ms";
}

/**
 * Ends the request `graceMs` after the client's deadline. Throws if under a millisecond is left, and
 * returns false if the header is malformed.
 */
export function applyDeadline(exchange: Exchange, graceMs: number = 0): boolean {
  const { head: request, context } = exchange;
  const header = headerOf(request, timeoutHeaderOf(request));
  if (header === undefined) return true;
  const { timeoutMs } = (isGrpc(request) ? grpc : connect).parseTimeout(
    header,
    Number.POSITIVE_INFINITY,
  );
  if (timeoutMs === undefined) return false;
  if (timeoutMs < 1) throw deadlineExceeded();
  if (timeoutMs > MAX_TIMER_MS) return true;
  context.deadline = Date.now() + Math.ceil(timeoutMs);
  const timer = setTimeout(() => interrupt(exchange, deadlineExceeded()), timeoutMs + graceMs);
  onClose(exchange, () => clearTimeout(timer));
  return true;
}

/**
 * Rejects a call whose deadline has passed. A busy process can finish reading the body before the
 * deadline's timer fires.
 */
export function unlessLate<Kind extends UnaryOperation | StreamOperation>(operation: Kind): Kind {
  return ((request: object, context: RequestContext) => {
    if (context.deadline !== undefined && Date.now() > context.deadline) throw deadlineExceeded();
    return operation(request, context);
  }) as Kind;
}
