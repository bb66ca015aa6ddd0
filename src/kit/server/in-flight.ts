import { canceled, DomainError } from "../core/errors.js";
import { slowRequest } from "../http/error-body.js";
import { type Exchange, interrupt, isHttp2 } from "../http/exchange.js";
import { type Slot, SlotList } from "./slot-list.js";

export const ARRIVAL_LIMIT_MS = 5000;
const REPLY_LIMIT_MS = 30_000;
const SWEEP_MS = 250;
// How long a client gets to take its last bytes once its request has been ended.
const LINGER_MS = 1000;

export interface InFlight {
  readonly size: number;
  add(exchange: Exchange): void;
  /** Ends streams, lets other requests finish within their limits, and settles when none is left. */
  drain(): Promise<void>;
  close(): void;
}

interface OpenRequest {
  readonly exchange: Exchange;
  /** When to cut the connection, once the request has been ended. */
  cutAt: number | undefined;
}

/** Tracks open requests and holds them to the time limits, with one timer for all. */
export function trackInFlight(onFinish: (exchange: Exchange) => void): InFlight {
  const open = new SlotList<OpenRequest>();
  let onDrained: (() => void) | undefined;

  function finish(slot: Slot<OpenRequest>): void {
    if (!open.remove(slot)) return;
    const { exchange } = slot.item;
    const { request, response } = exchange;
    if (isHttp2(request) ? request.aborted : !response.writableEnded) {
      const reason = exchange.context.cancellation ?? canceled();
      exchange.error ??= reason;
      exchange.context.cancel(reason);
    }
    onFinish(exchange);
    if (open.size === 0) onDrained?.();
  }

  function sweep(): void {
    const now = performance.now();
    for (const slot of open.slots()) {
      const { exchange, cutAt } = slot.item;
      const { request, context, streaming } = exchange;
      const age = now - exchange.startedAt;
      // A pipelined request that never got its turn hears nothing of its connection's end.
      if (!isHttp2(request) && request.socket.destroyed) finish(slot);
      else if (cutAt !== undefined) {
        if (now > cutAt) cut(exchange);
      } else if (context.cancellation !== undefined) slot.item.cutAt = now + LINGER_MS;
      else if (age > ARRIVAL_LIMIT_MS && streaming !== "both" && !hasArrived(exchange)) {
        if (!isHttp2(request)) exchange.replyHeaders.connection = "close";
        interrupt(exchange, slowRequest());
      } else if (streaming === "none") {
        if (age > REPLY_LIMIT_MS) interrupt(exchange, replyTooSlow());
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
      exchange.response.on("close", () => finish(slot));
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

function hasArrived({ request }: Exchange): boolean {
  return request.complete || (isHttp2(request) && request.stream.state.remoteClose === 1);
}

function cut({ request }: Exchange): void {
  if (isHttp2(request)) request.stream.destroy();
  else request.socket.destroy();
}

function replyTooSlow(): DomainError {
  return new DomainError(
    "deadline_exceeded",
    "REPLY_TIMEOUT",
    "the reply did not leave within 30 s",
  );
}

function shuttingDown(): DomainError {
  return new DomainError("unavailable", "SHUTTING_DOWN", "the server is shutting down");
}
