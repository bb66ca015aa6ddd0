import type {
  DescMessage,
  DescMethod,
  DescService,
  Message,
  MessageShape,
} from "@bufbuild/protobuf";
import type { RequestContext } from "./context.js";

/** A generated message as plain data: every field, and none of the runtime's markers. */
export type Plain<T> = T extends Message
  ? { [K in keyof T as Exclude<K, "$typeName" | "$unknown">]: Plain<T[K]> }
  : T extends (infer Item)[]
    ? Plain<Item>[]
    : T;

type Operation<Method> = Method extends {
  methodKind: infer Kind;
  input: infer Input extends DescMessage;
  output: infer Output extends DescMessage;
}
  ? (
      request: Plain<MessageShape<Input>>,
      context: RequestContext,
    ) => Kind extends "unary"
      ? Promise<Plain<MessageShape<Output>>>
      : AsyncIterable<Plain<MessageShape<Output>>>
  : never;

/**
 * A proto service as an interface that knows no transport. The domain implements it, and so does
 * the gateway's RPC client; REST routes and RPC handlers are written against it.
 */
export type Api<Service extends DescService> = {
  readonly [Name in keyof Service["method"]]: Operation<Service["method"][Name]>;
};

/** How code that walks a service's descriptor sees the methods of an Api. */
export type UnaryOperation = (request: object, context: RequestContext) => Promise<object>;
export type StreamOperation = (request: object, context: RequestContext) => AsyncIterable<object>;

export function operationOf<Kind extends UnaryOperation | StreamOperation>(
  api: object,
  method: DescMethod,
): Kind {
  const operation = (api as Record<string, Kind | undefined>)[method.localName];
  if (operation === undefined) throw new Error(`${method} is not implemented`);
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
