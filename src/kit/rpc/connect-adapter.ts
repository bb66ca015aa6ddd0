import type { ServerResponse } from "node:http";
import type { DescMethod } from "@bufbuild/protobuf";
import { createConnectRouter, createContextValues } from "@connectrpc/connect";
import {
  readAllBytes,
  type UniversalHandler,
  type UniversalServerResponse,
} from "@connectrpc/connect/protocol";
import { universalResponseToNodeResponse } from "@connectrpc/connect-node";
import type { StreamOperation, UnaryOperation } from "../core/api.js";
import { toDomainError } from "../core/error-mapping.js";
import { bodyChunks } from "../http/body.js";
import { canReply, type Exchange, type HttpRequest } from "../http/exchange.js";
import { timeoutHeaderOf } from "./deadline.js";
import { type AdaptedCall, callKey, implementationOf } from "./implementation.js";
import type { JsonOptions } from "./json-options.js";
import { compressions, limitLargeMessages } from "./large-messages.js";
import { asRefusal, findError, TOO_DEEP } from "./refusal.js";
import { binaryTypeOf, fromWebText, isWebText, textTypeOf, toWebText } from "./web-text.js";

/** Pass `body` if the request's body has already been read. */
export type ConnectAdapter = (
  exchange: Exchange,
  hasValidTimeout: boolean,
  body?: Uint8Array,
) => Promise<void>;

/** Serves one method with Connect's own handler, which knows every protocol and encoding. */
export function createConnectAdapter(
  method: DescMethod,
  operation: UnaryOperation | StreamOperation,
  jsonOptions: JsonOptions,
): ConnectAdapter {
  const createHandler = (readMaxBytes: number): UniversalHandler =>
    createConnectRouter({
      readMaxBytes,
      acceptCompression: compressions,
      // Replies stay on a private network, where compressing costs more than it saves.
      compressMinBytes: Number.MAX_SAFE_INTEGER,
      jsonOptions,
      // The descriptor is known only at run time, so Connect's per-method typing has nothing to check.
    }).rpc(method, implementationOf(method, operation) as never).handlers[0] as UniversalHandler;
  let handler: UniversalHandler | undefined;

  return async (exchange, hasValidTimeout, body) => {
    const { request, context } = exchange;
    handler ??= createHandler(exchange.bodyLimit.maxBytes);
    const call: AdaptedCall = { exchange, invoked: false };
    const chunks = body === undefined ? bodyChunks(exchange) : once(body);
    const reply = await handler(
      limitLargeMessages(exchange, method.input, {
        httpVersion: request.httpVersion,
        method: request.method ?? "",
        url: `http://service${request.url}`,
        header: protocolHeadersOf(request, hasValidTimeout),
        body: isWebText(request) ? fromWebText(chunks) : chunks,
        signal: context.signal,
        contextValues: createContextValues().set(callKey, call),
      }),
    );
    if (!call.invoked) await noteRefusal(exchange, reply);
    await send(exchange, reply);
  };
}

function protocolHeadersOf(request: HttpRequest, hasValidTimeout: boolean): Headers {
  const headers = new Headers();
  for (const [name, value] of Object.entries(request.headers)) {
    if (name === "content-type") headers.set(name, binaryTypeOf(String(value)));
    else if (/^(content|accept|connect|grpc)-/.test(name)) headers.set(name, String(value));
  }
  // The RPC tier enforces the deadline itself. A malformed header is kept, so that Connect rejects
  // it.
  if (hasValidTimeout) headers.delete(timeoutHeaderOf(request));
  return headers;
}

/** Records why Connect rejected a request. It throws if our own error should be sent instead. */
async function noteRefusal(exchange: Exchange, reply: UniversalServerResponse): Promise<void> {
  const body = reply.body ? await readAllBytes(reply.body, 2 ** 31) : new Uint8Array();
  if (reply.body) reply.body = once(body);
  const error = findError(reply, body);
  if (exchange.context.cancellation !== undefined) throw exchange.context.cancellation;
  const refusal = error && asRefusal(error);
  if (refusal?.reason === TOO_DEEP) throw refusal;
  exchange.error ??= refusal;
}

/**
 * Passes the reply's frames on. If they end in an error that the handler did not throw, the reply
 * could not be encoded, and that is recorded as a bug.
 */
function framesOf(exchange: Exchange, reply: UniversalServerResponse): AsyncIterable<Uint8Array> {
  const isText = isWebText(exchange.request);
  async function* pass(frames: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
    let last: Uint8Array = new Uint8Array();
    for await (last of frames) yield isText ? toWebText(last) : last;
    const bug = exchange.error === undefined ? findError(reply, last) : undefined;
    if (bug !== undefined) exchange.error = toDomainError(new Error(bug.rawMessage));
  }
  return pass(reply.body ?? once(new Uint8Array()));
}

async function send(exchange: Exchange, reply: UniversalServerResponse): Promise<void> {
  if (!canReply(exchange)) return void (await reply.body?.[Symbol.asyncIterator]().return?.());
  const response = exchange.response as ServerResponse;
  for (const [name, value] of Object.entries(exchange.replyHeaders))
    response.setHeader(name, Array.isArray(value) ? value : `${value}`);
  const type = reply.header?.get("content-type");
  if (type && isWebText(exchange.request)) reply.header?.set("content-type", textTypeOf(type));
  const body = framesOf(exchange, reply);
  // It fails only when the client has gone, which the server notices and logs.
  await universalResponseToNodeResponse({ ...reply, body }, response).catch(() => {});
}

async function* once(body: Uint8Array): AsyncIterable<Uint8Array> {
  if (body.length > 0) yield body;
}
