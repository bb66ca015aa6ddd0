import type { OutgoingHttpHeaders } from "node:http";
import type { DomainError } from "../domain/errors.js";
import { errorBody, JSON_TYPE } from "../http/error-body.js";
import { type Exchange, sendReply } from "../http/exchange.js";
import { httpStatusOf } from "../http/status.js";

export function sendRestError(exchange: Exchange, error: DomainError): void {
  if (exchange.response.headersSent) return;
  exchange.error ??= error;
  const headers: OutgoingHttpHeaders = { "content-type": JSON_TYPE };
  if (error.retryAfterSeconds !== undefined) headers["retry-after"] = `${error.retryAfterSeconds}`;
  sendReply(
    exchange,
    httpStatusOf[error.code],
    headers,
    errorBody(error, exchange.context.requestId),
  );
}
