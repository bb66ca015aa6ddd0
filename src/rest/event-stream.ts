import { once } from "node:events";
import type { ServerResponse } from "node:http";
import { toDomainError } from "../domain/errors.js";
import { EventType } from "../gen/user/v1/user_pb.js";
import { errorBody } from "../http/error-body.js";
import { canReply, type Exchange } from "../http/exchange.js";
import type { Fields } from "./route.js";

/**
 * Sends a feed as Server-Sent Events. Headers wait for the first message, so a bad token is still
 * an ordinary error reply. The next message is asked for only when the client has taken the last.
 */
export async function sendEventStream(
  exchange: Exchange,
  messages: AsyncIterable<object>,
  toJson: (message: Fields) => string,
): Promise<void> {
  const { context } = exchange;
  const response = exchange.response as ServerResponse;
  try {
    for await (const message of messages as AsyncIterable<Fields>) {
      if (context.cancellation !== undefined) break;
      if (canReply(exchange)) {
        response.writeHead(200, {
          ...exchange.replyHeaders,
          "content-type": "text/event-stream",
          "cache-control": "no-store",
          "x-accel-buffering": "no",
        });
      }
      // A named event stays out of `onmessage`, yet moves a browser's Last-Event-ID on.
      const name = message.type === EventType.CHECKPOINT ? "event: checkpoint\n" : "";
      if (!response.write(`${name}id: ${message.resumeToken}\ndata: ${toJson(message)}\n\n`)) {
        await once(response, "drain", { signal: context.signal });
      }
    }
  } catch (error) {
    if (!response.headersSent) throw error;
    if (context.cancellation === undefined) {
      exchange.error = toDomainError(error);
      response.write(`event: error\ndata: ${errorBody(exchange.error, context.requestId)}\n\n`);
    }
  }
  if (response.headersSent) response.end();
  else throw context.cancellation ?? new Error("the feed ended before its first message");
}
