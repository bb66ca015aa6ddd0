import { toDomainError } from "../../core/error-mapping.js";
import { DomainError } from "../../core/errors.js";
import { bodyChunks, decompressChunks } from "../../http/body.js";
import type { Exchange } from "../../http/exchange.js";
import type { Fields } from "../routes/fields.js";
import type { Route } from "../routes/route.js";
import { codingOf, parseJson, textChunks } from "./body.js";

/**
 * Yields the requests of a client or bidirectional stream as the body arrives. `decode` builds one
 * from a JSON value, or from a chunk of a raw body. An invalid message cancels the call, so that a
 * handler cannot mistake the earlier messages for the whole stream.
 */
export async function* requestsOf(
  route: Route,
  exchange: Exchange,
  decode: (body: unknown) => Fields,
): AsyncIterable<Fields> {
  const { request, context } = exchange;
  let count = 0;
  try {
    const coding = codingOf(request);
    const sent = bodyChunks(exchange);
    const chunks = coding === undefined ? sent : decompressChunks(sent, coding);
    const type = request.headers["content-type"] ?? "";
    const bodies = route.hasRawBody ? chunks : jsonValues(textChunks(chunks, type), exchange);
    for await (const body of bodies) {
      if (context.cancellation !== undefined) throw context.cancellation;
      yield decode(body);
      count += 1;
    }
    // An empty file still has a name and a content type.
    if (route.hasRawBody && count === 0) yield decode(Buffer.alloc(0));
  } catch (thrown) {
    const error = toDomainError(thrown);
    const { code, reason, message, details } = error;
    const isBadMessage = code === "invalid_argument" && !route.hasRawBody;
    context.cancel(
      isBadMessage
        ? new DomainError(code, reason, `${message} in message ${count + 1}`, { details })
        : error,
    );
    throw context.cancellation;
  }
}

/**
 * Splits text into JSON values. A value ends where its brackets close, so that one message may
 * span several lines. A value without brackets ends with its line.
 */
async function* jsonValues(
  texts: AsyncIterable<string>,
  exchange: Exchange,
): AsyncIterable<unknown> {
  let pending = "";
  let pendingBytes = 0;
  let depth = 0;
  let isInString = false;
  let isEscaped = false;

  function endsValue(character: string | undefined): boolean {
    if (character === "\n" || character === "\r") return depth === 0 || isInString;
    if (isEscaped) isEscaped = false;
    else if (character === '"') isInString = !isInString;
    else if (isInString) isEscaped = character === "\\";
    else if (character === "{" || character === "[") depth += 1;
    else if (character === "}" || character === "]") return --depth <= 0;
    return false;
  }
  function append(text: string): void {
    pendingBytes += Buffer.byteLength(text);
    exchange.bodyLimit.hold(exchange, pendingBytes);
    pending += text;
  }

  for await (const text of texts) {
    let start = 0;
    for (let index = 0; index < text.length; index++) {
      if (!endsValue(text[index])) continue;
      append(text.slice(start, index + 1));
      const value = parseJson(pending);
      [pending, pendingBytes, start] = ["", 0, index + 1];
      if (value !== undefined) yield value;
    }
    append(text.slice(start));
  }
  const last = parseJson(pending);
  if (last !== undefined) yield last;
}
