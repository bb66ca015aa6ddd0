import type {
  DescMessage,
  DescMethod,
  DescService,
  MessageInitShape,
  MessageShape,
} from "@bufbuild/protobuf";
import type { RequestContext } from "./context.js";
import { StartupError } from "./errors.js";

/** A generated message as plain data. It has every field, but not `$typeName` or `$unknown`. */
export type Plain<T> = T extends Uint8Array
  ? T
  : T extends (infer Item)[]
    ? Plain<Item>[]
    : T extends object
      ? { [K in keyof T as Exclude<K, "$typeName" | "$unknown">]: Plain<T[K]> }
      : T;

interface Method<Kind, Input, Output> {
  methodKind: Kind;
  input: Input;
  output: Output;
}

type Signature<Kind, Request, Reply> = (
  request: Kind extends "unary" | "server_streaming" ? Request : AsyncIterable<Request>,
  context: RequestContext,
) => Kind extends "unary" | "client_streaming" ? Promise<Reply> : AsyncIterable<Reply>;

/**
 * The handlers of a proto service, which serve both REST and RPC. Each takes the request and a
 * RequestContext. A stream of requests or replies is an AsyncIterable.
 *
 * A field that a reply leaves out has its zero value. Throw a DomainError or a ConnectError to send
 * an error. Anything else that is thrown is logged, and the client gets a 500.
 */
export type Api<Service extends DescService> = {
  readonly [Name in keyof Service["method"]]: Service["method"][Name] extends Method<
    infer Kind,
    infer Input extends DescMessage,
    infer Output extends DescMessage
  >
    ? Signature<Kind, MessageShape<Input>, MessageInitShape<Output>>
    : never;
};

/**
 * A typed client of another service. A field that a request leaves out has its zero value. Pass the
 * handler's context to each call, so that the request id, the deadline, cancellation and the
 * caller's identity go with it. A failed call throws a DomainError with the other service's code
 * and reason.
 */
export type Client<Service extends DescService> = {
  readonly [Name in keyof Service["method"]]: Service["method"][Name] extends Method<
    infer Kind,
    infer Input extends DescMessage,
    infer Output extends DescMessage
  >
    ? Signature<Kind, MessageInitShape<Input>, MessageShape<Output>>
    : never;
};

/**
 * The untyped forms of an Api's methods, for code that finds them through a service's descriptor.
 */
export type UnaryOperation = (request: object, context: RequestContext) => Promise<object>;
export type StreamOperation = (request: object, context: RequestContext) => AsyncIterable<object>;

export function repliesWithStream({ methodKind }: DescMethod): boolean {
  return methodKind === "server_streaming" || methodKind === "bidi_streaming";
}

export function operationOf<Kind extends UnaryOperation | StreamOperation>(
  api: object,
  method: DescMethod,
): Kind {
  const operation = (api as Record<string, Kind | undefined>)[method.localName];
  if (operation === undefined) {
    const name = `${method.parent.typeName}/${method.name}`;
    throw new StartupError(`${name} is not implemented: the Api has no ${method.localName}`);
  }
  return operation.bind(api) as Kind;
}

/**
 * Wraps an operation so that it does not start if the request has been cancelled. A request that is
 * cancelled while its body arrives has already been answered, and a body that was cut between two
 * fields would still decode.
 */
export function unlessCancelled<Kind extends UnaryOperation | StreamOperation>(
  operation: Kind,
): Kind {
  return ((request: object, context: RequestContext) => {
    if (context.cancellation !== undefined) throw context.cancellation;
    return operation(request, context);
  }) as Kind;
}
