import { once } from "node:events";
import type { ServerResponse } from "node:http";
import { type DescMessage, getOption } from "@bufbuild/protobuf";
import { event } from "../../../gen/twotier/v1/options_pb.js";
import { toDomainError } from "../../core/error-mapping.js";
import { canceled } from "../../core/errors.js";
import { canReply, type Exchange, interrupt } from "../../http/exchange.js";
import { type Fields, fieldValue, textField } from "../routes/fields.js";
import { EVENT_STREAM_HEADERS, errorEvent } from "./errors.js";

// Proxies commonly close a connection that has been idle for 30 s or more.
const KEEP_ALIVE_MS = 20_000;
const ONE_LINE = /^[^\r\n\0]+$/;

/** Returns a function that formats one message as a Server-Sent Event. */
export function eventWriter(
  message: DescMessage,
  writeData: (message: Fields) => string,
): (message: Fields) => string {
  const token = textField(message, "resume_token");
  const named = message.fields.flatMap((field) =>
    (field.fieldKind === "enum" ? field.enum.values : [])
      .map((value) => ({ field, number: value.number, name: getOption(value, event) }))
      .filter(({ name }) => name !== ""),
  );
  const line = (key: string, value: unknown): string =>
    typeof value === "string" && ONE_LINE.test(value) ? `${key}: ${value}\n` : "";
  return (sent) => {
    const name = named.find(({ field, number }) => fieldValue(sent, field) === number)?.name;
    const id = token && fieldValue(sent, token);
    return `${line("event", name)}${line("id", id)}data: ${writeData(sent)}\n\n`;
  };
}

export interface EventStreamOptions {
  readonly writeEvent: (message: Fields) => string;
  readonly headerDelayMs: number;
  /**
   * Whether the client can resume the stream. If so, a shutdown or an expired credential ends it
   * without an error event.
   */
  readonly isResumable: boolean;
}

/**
 * Sends a stream as Server-Sent Events. The headers wait up to `headerDelayMs` for the first message,
 * so that an early failure is an ordinary error reply. The next message is read only when the
 * connection has room for it (backpressure).
 */
export async function sendEventStream(
  exchange: Exchange,
  messages: AsyncIterable<object>,
  { writeEvent, headerDelayMs, isResumable }: EventStreamOptions,
): Promise<void> {
  const { context } = exchange;
  const response = exchange.response as ServerResponse;
  const begin = (): void => {
    if (canReply(exchange))
      response.writeHead(200, { ...exchange.replyHeaders, ...EVENT_STREAM_HEADERS });
  };
  const sendComment = (): void => {
    if (context.cancellation !== undefined || response.writableEnded) return;
    try {
      begin();
    } catch (bug) {
      // This runs in a timer, where nothing else would catch it.
      interrupt(exchange, toDomainError(bug));
      return;
    }
    if (exchange.request.method === "HEAD") {
      response.end();
      context.cancel(canceled());
    } else response.write(":\n\n");
  };
  const headerTimer = setTimeout(() => canReply(exchange) && sendComment(), headerDelayMs);
  const keepAlive = setInterval(sendComment, KEEP_ALIVE_MS);

  try {
    for await (const message of messages as AsyncIterable<Fields>) {
      if (context.cancellation !== undefined) throw context.cancellation;
      const text = writeEvent(message);
      begin();
      if (exchange.request.method === "HEAD") break;
      keepAlive.refresh();
      if (!response.write(text)) await once(response, "drain", { signal: context.signal });
    }
    // A handler may simply return when it is cancelled, but its stream is not complete.
    if (context.cancellation !== undefined) throw context.cancellation;
  } catch (error) {
    const { cancellation } = context;
    if (response.writableEnded) return;
    if (!response.headersSent) throw cancellation ?? error;
    if (cancellation === undefined || (!isResumable && cancellation.code !== "canceled")) {
      exchange.error = cancellation ?? toDomainError(error);
      response.write(errorEvent(exchange, exchange.error));
    }
  } finally {
    clearTimeout(headerTimer);
    clearInterval(keepAlive);
  }
  begin();
  response.end();
}
