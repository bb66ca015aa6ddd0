import { canceled, DomainError } from "../core/errors.js";
import { SMALL_BODY_BYTES } from "../http/body-limit.js";
import { slowRequest } from "../http/error-body.js";
import {
  cut,
  type Exchange,
  type HttpRequest,
  interrupt,
  isHttp2,
  onClose,
} from "../http/exchange.js";
import { type Slot, SlotList } from "./slot-list.js";

export const ARRIVAL_LIMIT_MS = 5000;
const LONGEST_ARRIVAL_MS = 25_000;
export const REPLY_LIMIT_MS = 30_000;
const SWEEP_MS = 250;
// After a request is cancelled, its client has this long to read the rest of the reply.
const LINGER_MS = 1000;

export interface InFlight {
  readonly size: number;
  add(exchange: Exchange): void;
  /**
   * Cancels streams, lets other requests finish within their timeouts, and resolves when none is
   * left.
   */
  drain(): Promise<void>;
  close(): void;
}

interface OpenRequest {
  readonly exchange: Exchange;
  /** When to close the connection, if the request has been cancelled. */
  cutAt: number | undefined;
}

/** Tracks open requests and enforces their timeouts, with one timer for all of them. */
export function trackInFlight(
  replyLimitMs: number,
  onFinish: (exchange: Exchange) => void,
): InFlight {
  const open = new SlotList<OpenRequest>();
  let onDrained: (() => void) | undefined;

  function finish(slot: Slot<OpenRequest>): void {
    if (!open.remove(slot)) return;
    const { exchange } = slot.item;
    if (wasCutOff(exchange)) {
      const reason = exchange.context.cancellation ?? canceled();
      exchange.error ??= reason;
      exchange.context.cancel(reason);
    }
    if (isHttp1(exchange) && !exchange.request.complete) limitDiscarding(exchange.request);
    if (open.size === 0) onDrained?.();
    onFinish(exchange);
  }

  function sweep(): void {
    const now = performance.now();
    for (const slot of open.slots()) {
      const { exchange, cutAt } = slot.item;
      const { context, streaming } = exchange;
      const age = now - exchange.startedAt;
      // A pipelined request that is still queued gets no event when its connection closes.
      if (isHttp1(exchange) && exchange.request.socket.destroyed) finish(slot);
      else if (cutAt !== undefined) {
        if (now > cutAt) cut(exchange);
      } else if (context.cancellation !== undefined) slot.item.cutAt = now + LINGER_MS;
      else if (age > arrivalLimitOf(exchange) && streaming !== "both" && !hasArrived(exchange)) {
        if (isHttp1(exchange)) exchange.replyHeaders.connection = "close";
        interrupt(exchange, slowRequest(arrivalLimitOf(exchange)));
      } else if (streaming === "none") {
        if (age > replyLimitMs) interrupt(exchange, replyTooSlow(replyLimitMs));
      } else if (onDrained !== undefined) context.cancel(shuttingDown());
    }
  }

  const timer = setInterval(sweep, SWEEP_MS).unref();
  return {
    get size() {
      return open.size;
    },
    add(exchange) {
      const slot = open.add({ exchange, cutAt: undefined });
      onClose(exchange, () => finish(slot));
    },
    drain: () =>
      new Promise((resolve) => {
        onDrained = resolve;
        sweep();
        if (open.size === 0) resolve();
      }),
    close: () => clearInterval(timer),
  };
}

function isHttp1({ head }: Exchange): boolean {
  return head.httpVersionMajor !== 2;
}

function wasCutOff(exchange: Exchange): boolean {
  if (exchange.bare !== undefined) return exchange.bare.stream.aborted;
  const { request, response } = exchange;
  return isHttp2(request) ? request.aborted : !response.writableEnded;
}

function hasArrived({ request }: Exchange): boolean {
  return request.complete || (isHttp2(request) && request.stream.state.remoteClose === 1);
}

/** A large body gets more time for each MiB that has arrived. */
function arrivalLimitOf({ heldBytes }: Exchange): number {
  return Math.min(
    ARRIVAL_LIMIT_MS * (1 + Math.ceil(heldBytes / SMALL_BODY_BYTES)),
    LONGEST_ARRIVAL_MS,
  );
}

/** Node discards the rest of a body after the reply. A client must not make that last for ever. */
function limitDiscarding(request: HttpRequest): void {
  const { socket } = request;
  setTimeout(() => request.complete || socket.destroy(), ARRIVAL_LIMIT_MS).unref();
}

function replyTooSlow(limitMs: number): DomainError {
  return new DomainError(
    "deadline_exceeded",
    "REPLY_TIMEOUT",
    `the reply did not leave within ${limitMs / 1000} s`,
  );
}

function shuttingDown(): DomainError {
  return new DomainError("unavailable", "SHUTTING_DOWN", "the server is shutting down");
}
