import type { ServerResponse } from "node:http";
import type { DescMethod } from "@bufbuild/protobuf";
import {
  createConnectRouter,
  createContextKey,
  createContextValues,
  type HandlerContext,
} from "@connectrpc/connect";
import type { UniversalHandler } from "@connectrpc/connect/protocol";
import {
  compressionBrotli,
  compressionGzip,
  universalResponseToNodeResponse,
} from "@connectrpc/connect-node";
import type { StreamOperation, UnaryOperation } from "../core/api.js";
import { toConnectError, toDomainError } from "../core/error-mapping.js";
import { canceled, DomainError } from "../core/errors.js";
import { MAX_BODY_BYTES } from "../http/body.js";
import { canReply, type Exchange } from "../http/exchange.js";
import { jsonOptions, timeoutHeaderOf } from "./wire.js";

interface Call {
  readonly exchange: Exchange;
  invoked: boolean;
}
const callKey = createContextKey<Call | undefined>(undefined);

/** `body` stands in for the request's, if that has been read already. */
export type ConnectAdapter = (
  exchange: Exchange,
  hasValidTimeout: boolean,
  body?: Uint8Array,
) => Promise<void>;

/** Serves one method with Connect's own handler, which knows every protocol and encoding. */
export function createConnectAdapter(
  method: DescMethod,
  operation: UnaryOperation | StreamOperation,
): ConnectAdapter {
  const implementation =
    method.methodKind === "unary"
      ? unary(operation as UnaryOperation)
      : stream(operation as StreamOperation);
  const router = createConnectRouter({
    readMaxBytes: MAX_BODY_BYTES,
    acceptCompression: [compressionGzip, compressionBrotli],
    // Replies stay on a private network, where compressing costs more than it saves.
    compressMinBytes: Number.MAX_SAFE_INTEGER,
    jsonOptions,
    // The descriptor is known only at run time, so Connect's per-method typing has nothing to check.
  }).rpc(method, implementation as never);
  const handler = router.handlers[0] as UniversalHandler;

  return async (exchange, hasValidTimeout, body) => {
    const { request, context } = exchange;
    const call: Call = { exchange, invoked: false };
    const header = new Headers();
    for (const [name, value] of Object.entries(request.headers)) {
      if (/^(content|accept|connect|grpc)-/.test(name)) header.set(name, String(value));
    }
    // The tier keeps the deadline. A malformed one is left in, for Connect to refuse.
    if (hasValidTimeout) header.delete(timeoutHeaderOf(request));

    const reply = await handler({
      httpVersion: request.httpVersion,
      method: request.method ?? "",
      url: `http://service${request.url}`,
      header,
      body: body === undefined ? chunksOf(exchange) : once(body),
      signal: context.signal,
      contextValues: createContextValues().set(callKey, call),
    });
    if (!call.invoked)
      exchange.error ??= new DomainError("invalid_argument", "MALFORMED_RPC", "malformed RPC");
    if (!canReply(exchange)) return void reply.body?.[Symbol.asyncIterator]().return?.();

    const response = exchange.response as ServerResponse;
    for (const [name, value] of Object.entries(exchange.replyHeaders))
      response.setHeader(name, `${value}`);
    // It fails only when the client has gone, which the server notices and logs.
    await universalResponseToNodeResponse(reply, response).catch(() => {});
  };
}

function unary(
  operation: UnaryOperation,
): (request: object, context: HandlerContext) => Promise<object> {
  return async (request, handlerContext) => {
    const exchange = begin(handlerContext);
    try {
      return await operation(request, exchange.context);
    } catch (error) {
      throw fail(exchange, error);
    }
  };
}

function stream(
  operation: StreamOperation,
): (request: object, context: HandlerContext) => AsyncIterable<object> {
  return async function* (request, handlerContext) {
    const exchange = begin(handlerContext);
    try {
      yield* operation(request, exchange.context);
      // A shutdown ends a stream cleanly; a deadline is the client's to hear about.
      if (exchange.context.cancellation?.code === "deadline_exceeded")
        throw exchange.context.cancellation;
    } catch (error) {
      throw fail(exchange, error);
    }
  };
}

function begin(handlerContext: HandlerContext): Exchange {
  const call = handlerContext.values.get(callKey) as Call;
  call.invoked = true;
  return call.exchange;
}

function fail(exchange: Exchange, error: unknown): Error {
  exchange.error ??= toDomainError(error);
  return toConnectError(exchange.error);
}

/** If Connect stops reading, the rest is discarded, so the connection stays usable. */
async function* chunksOf({ request }: Exchange): AsyncIterable<Uint8Array> {
  try {
    yield* request.iterator({ destroyOnReturn: false });
    if (request.aborted) throw toConnectError(canceled());
  } finally {
    request.resume();
  }
}

async function* once(body: Uint8Array): AsyncIterable<Uint8Array> {
  if (body.length > 0) yield body;
}
