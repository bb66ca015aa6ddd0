import type { DescMethod } from "@bufbuild/protobuf";
import { ConnectError, createContextKey, type HandlerContext } from "@connectrpc/connect";
import { repliesWithStream, type StreamOperation, type UnaryOperation } from "../core/api.js";
import type { RequestContext } from "../core/context.js";
import { toDomainError } from "../core/error-mapping.js";
import type { Exchange } from "../http/exchange.js";
import { failWith } from "./error-reply.js";
import { asRefusal } from "./refusal.js";

export interface AdaptedCall {
  readonly exchange: Exchange;
  /** False while Connect has not accepted the request. */
  invoked: boolean;
}

export const callKey = createContextKey<AdaptedCall | undefined>(undefined);

type Implementation = (
  request: object,
  context: HandlerContext,
) => Promise<object> | AsyncIterable<object>;

/** Adapts a unary or streaming operation to the form that Connect's router takes. */
export function implementationOf(
  method: DescMethod,
  operation: UnaryOperation | StreamOperation,
): Implementation {
  const takesStream = ["client_streaming", "bidi_streaming"].includes(method.methodKind);
  const invoke = (request: object, { context }: Exchange): unknown =>
    operation(
      takesStream ? messagesOf(request as AsyncIterable<object>, context) : request,
      context,
    );

  if (!repliesWithStream(method))
    return async (request, handlerContext) => {
      const exchange = begin(handlerContext);
      try {
        return (await invoke(request, exchange)) as object;
      } catch (error) {
        throw fail(exchange, error);
      } finally {
        end(exchange, handlerContext);
      }
    };
  return async function* (request, handlerContext) {
    const exchange = begin(handlerContext);
    try {
      for await (const reply of invoke(request, exchange) as AsyncIterable<object>) {
        throwIfLate(exchange.context);
        yield reply;
      }
      throwIfLate(exchange.context);
    } catch (error) {
      throw fail(exchange, error);
    } finally {
      end(exchange, handlerContext);
    }
  };
}

function begin({ values }: HandlerContext): Exchange {
  const call = values.get(callKey) as AdaptedCall;
  call.invoked = true;
  call.exchange.context.hasTrailers = true;
  return call.exchange;
}

function end({ context }: Exchange, { responseTrailer }: HandlerContext): void {
  for (const [name, value] of context.replyTrailers ?? []) responseTrailer.append(name, value);
}

/**
 * Cancelled work can fail with any error, such as an AbortError. The client is told why it was
 * cancelled instead.
 */
function fail(exchange: Exchange, error: unknown): ConnectError {
  return failWith(exchange, exchange.context.cancellation ?? toDomainError(error));
}

/**
 * A handler may end its stream normally at a shutdown. After a deadline, the client must get an
 * error.
 */
function throwIfLate({ cancellation }: RequestContext): void {
  if (cancellation?.code === "deadline_exceeded") throw cancellation;
}

/**
 * Yields a request stream's messages. It throws when the call is cancelled, even if the client
 * sends nothing, so a handler never mistakes a cut stream for a complete one.
 */
async function* messagesOf(
  source: AsyncIterable<object>,
  context: RequestContext,
): AsyncIterable<object> {
  const iterator = source[Symbol.asyncIterator]();
  let stopWaiting = (_reason: Error): void => {};
  context.onCancel((reason) => stopWaiting(reason));
  while (context.cancellation === undefined) {
    const next = await new Promise<IteratorResult<object>>((resolve, reject) => {
      stopWaiting = reject;
      iterator.next().then(resolve, (error) => reject(asRefusal(ConnectError.from(error))));
    });
    if (next.done) return;
    yield next.value;
  }
  throw context.cancellation;
}
