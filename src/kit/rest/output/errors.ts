import type { OutgoingHttpHeaders } from "node:http";
import type { DomainError } from "../../core/errors.js";
import { errorBody, JSON_TYPE } from "../../http/error-body.js";
import { type Exchange, sendReply } from "../../http/exchange.js";

export const EVENT_STREAM_HEADERS: OutgoingHttpHeaders = {
  "content-type": "text/event-stream",
  "cache-control": "no-store",
  "x-accel-buffering": "no",
};

function bodyOf({ context, describeError }: Exchange, error: DomainError): string {
  return errorBody(error, context.requestId, error.httpStatus, describeError?.(error));
}

export function errorEvent(exchange: Exchange, error: DomainError): string {
  return `event: error\ndata: ${bodyOf(exchange, error)}\n\n`;
}

export function sendRestError(exchange: Exchange, error: DomainError): void {
  if (exchange.response.headersSent) return;
  exchange.error ??= error;
  // A browser's EventSource never reconnects after a status other than 200, so a temporary error is
  // sent as an event.
  const isTemporary = error.httpStatus === 503 || error.reason === "OVERLOADED";
  if (isTemporary && exchange.request.headers.accept === "text/event-stream") {
    const retry = `retry: ${1000 * (error.retryAfterSeconds ?? 1)}\n`;
    sendReply(exchange, 200, EVENT_STREAM_HEADERS, retry + errorEvent(exchange, error));
    return;
  }
  const headers: OutgoingHttpHeaders = { "content-type": JSON_TYPE };
  if (error.retryAfterSeconds !== undefined) headers["retry-after"] = `${error.retryAfterSeconds}`;
  sendReply(exchange, error.httpStatus, headers, bodyOf(exchange, error));
}
