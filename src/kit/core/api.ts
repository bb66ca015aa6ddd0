import type {
  DescMessage,
  DescMethod,
  DescService,
  MessageInitShape,
  MessageShape,
} from "@bufbuild/protobuf";
import type { RequestContext } from "./context.js";
import { StartupError } from "./errors.js";

/** A generated message as plain data: every field, and none of the runtime's markers. */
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
 * A proto service as an interface that knows no transport. A service's domain implements it, and
 * both tiers call it. A field that a reply leaves out has its zero value.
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

/** Another service's Api, seen from outside. It throws the DomainErrors that the service threw. */
export type Client<Service extends DescService> = {
  readonly [Name in keyof Service["method"]]: Service["method"][Name] extends Method<
    infer Kind,
    infer Input extends DescMessage,
    infer Output extends DescMessage
  >
    ? Signature<Kind, MessageInitShape<Input>, MessageShape<Output>>
    : never;
};

/** How code that walks a service's descriptor sees the methods of an Api. */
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
 * The operation as a tier calls it. A request that was ended while its body was arriving has had
 * its answer, and a body that was cut between two fields still decodes, so it must not start.
 */
export function unlessCancelled<Kind extends UnaryOperation | StreamOperation>(
  operation: Kind,
): Kind {
  return ((request: object, context: RequestContext) => {
    if (context.cancellation !== undefined) throw context.cancellation;
    return operation(request, context);
  }) as Kind;
}
