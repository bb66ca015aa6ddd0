import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http2";
import {
  create,
  type DescMethod,
  type DescService,
  fromBinary,
  toBinary,
} from "@bufbuild/protobuf";
import { trace } from "@opentelemetry/api";
import type { Client, StreamOperation, UnaryOperation } from "../core/api.js";
import { AUTH_HEADER, encodeAuth } from "../core/auth-header.js";
import type { RequestContext } from "../core/context.js";
import { deadlineExceeded } from "../core/errors.js";
import type { Tracer } from "../core/tracer.js";
import { pathOf } from "../rpc/tier.js";
import { JOINED_HEADER, PRINCIPAL_HEADER } from "../rpc/wire.js";
import { traceRpc, traceRpcStream } from "../telemetry/rpc-spans.js";
import type { Balancer } from "./balancer.js";
import { messagesOf, requireGrpc } from "./grpc-stream.js";
import { openStream } from "./open-stream.js";
import { grpc, notOneMessage, type Protocol } from "./protocols.js";
import { isSafeToRepeat, repeatRuleOf } from "./repeatable.js";
import { sendUnary } from "./send-unary.js";

/**
 * The default deadline. It is below the 30 s in which the calling process must send its own reply.
 */
export const DEFAULT_TIMEOUT_MS = 28_000;

/** Which headers go from a request to the service that it calls, and from that reply to its own. */
export interface HeaderRules {
  /** Throws a 400 for a value that gRPC cannot carry. */
  forward(context: RequestContext): OutgoingHttpHeaders;
  takeHeaders(context: RequestContext, headers: IncomingHttpHeaders): void;
  takeTrailers(context: RequestContext, trailers: IncomingHttpHeaders | undefined): void;
}

export interface RemoteOptions {
  readonly balancerOf: (method: DescMethod) => Pick<Balancer, "call">;
  /** For unary calls. Streams are always gRPC. */
  readonly protocol: Protocol;
  /** The longest that a unary call may take, if its context's deadline is not sooner. */
  readonly timeoutMs?: number;
  /** Only the gateway has them. Without them, no header of the request or the reply is passed on. */
  readonly headerRules?: HeaderRules;
  readonly tracer: Tracer | undefined;
}

/**
 * Returns a client that calls a service's replicas. It throws the DomainErrors that the service
 * threw.
 */
export function createRemoteApi<Service extends DescService>(
  service: Service,
  options: RemoteOptions,
): Client<Service> {
  const operations = service.methods.map((method) => {
    if (method.methodKind === "unary") return [method.localName, unary(method, options)];
    const open = stream(method, options);
    return [method.localName, method.methodKind === "client_streaming" ? onlyReplyOf(open) : open];
  });
  return Object.fromEntries(operations) as Client<Service>;
}

function unary(method: DescMethod, options: RemoteOptions): UnaryOperation {
  const { protocol, tracer, headerRules, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  const balancer = options.balancerOf(method);
  const path = pathOf(method);
  const isRepeatable = repeatRuleOf(method);

  const call: UnaryOperation = async (request, context) => {
    const body = protocol.bodyOf(encode(method, request));
    const deadline = Math.min(Date.now() + timeoutMs, context.deadline ?? Number.POSITIVE_INFINITY);
    const mayRepeat = isRepeatable(request);
    const answer = await balancer.call({ context, deadline, mayRepeat }, async (replica) => {
      if (tracer !== undefined) trace.getActiveSpan()?.setAttributes(replica.spanAttributes);
      const headers = withContext(protocol.headersOf(path, timeLeft(deadline)), context, options);
      const reply = await sendUnary(replica, { headers, context, deadline }, body);
      const read = protocol.read(reply);
      headerRules?.takeHeaders(context, reply.headers);
      headerRules?.takeTrailers(context, reply.trailers);
      return read;
    });
    if (answer instanceof Error) throw answer;
    return fromBinary(method.output, answer);
  };
  if (tracer === undefined) return call;
  const traced = { system: protocol.system, method: path.slice(1), server: {} };
  return (request, context) => traceRpc(tracer, traced, () => call(request, context));
}

/**
 * A stream is retried only until its reply begins. If it breaks later, the client has to resume it.
 */
function stream(method: DescMethod, options: RemoteOptions): StreamOperation {
  const { balancerOf, tracer, headerRules } = options;
  const balancer = balancerOf(method);
  const path = pathOf(method);
  const takesOne = method.methodKind === "server_streaming";
  const mayRepeat = takesOne && isSafeToRepeat(method);
  const frameOf = (request: object): Uint8Array => grpc.bodyOf(encode(method, request));
  async function* framesOf(requests: AsyncIterable<object>): AsyncIterable<Uint8Array> {
    for await (const request of requests) yield frameOf(request);
  }

  const open: StreamOperation = async function* (input, context) {
    const body = takesOne ? frameOf(input) : framesOf(input as AsyncIterable<object>);
    const { deadline } = context;
    const reply = await balancer.call({ context, deadline, mayRepeat }, async (replica) => {
      if (tracer !== undefined) trace.getActiveSpan()?.setAttributes(replica.spanAttributes);
      const timeoutMs = deadline === undefined ? undefined : timeLeft(deadline);
      const headers = withContext(grpc.headersOf(path, timeoutMs), context, options);
      const opened = await openStream(replica, { headers, context, deadline }, body);
      const checked = requireGrpc(opened);
      headerRules?.takeHeaders(context, opened.headers);
      return checked;
    });
    if (reply instanceof Error) throw reply;
    try {
      for await (const message of messagesOf(reply)) yield fromBinary(method.output, message);
    } finally {
      headerRules?.takeTrailers(context, reply.trailers);
    }
  };
  if (tracer === undefined) return open;
  const traced = { system: grpc.system, method: path.slice(1), server: {} };
  return (input, context) => traceRpcStream(tracer, traced, open(input, context));
}

function onlyReplyOf(open: StreamOperation): UnaryOperation {
  return async (requests, context) => {
    let only: object | undefined;
    for await (const reply of open(requests, context)) {
      if (only !== undefined) throw notOneMessage();
      only = reply;
    }
    if (only === undefined) throw notOneMessage();
    return only;
  };
}

function withContext(
  headers: OutgoingHttpHeaders,
  context: RequestContext,
  { tracer, headerRules }: RemoteOptions,
): OutgoingHttpHeaders {
  if (headerRules !== undefined) Object.assign(headers, headerRules.forward(context));
  headers["x-request-id"] = context.requestId;
  if (context.principal !== "") headers[PRINCIPAL_HEADER] = context.principal;
  if (context.auth !== undefined) headers[AUTH_HEADER] = encodeAuth(context.auth);
  if (context.joinedRequestIds) headers[JOINED_HEADER] = context.joinedRequestIds;
  return tracer === undefined ? headers : Object.assign(headers, tracer.headers());
}

function encode({ input }: DescMethod, request: object): Uint8Array {
  return toBinary(input, create(input, request as Record<string, unknown>));
}

function timeLeft(deadline: number): number {
  const leftMs = Math.ceil(deadline - Date.now());
  if (leftMs <= 0) throw deadlineExceeded();
  return leftMs;
}
