import type { DescMethod, DescService } from "@bufbuild/protobuf";
import {
  type CallOptions,
  Code,
  ConnectError,
  createClient,
  createContextValues,
} from "@connectrpc/connect";
import type { Client, StreamOperation, UnaryOperation } from "../core/api.js";
import type { RequestContext } from "../core/context.js";
import { fromConnectError, isFromKit, toDomainError } from "../core/error-mapping.js";
import type { DomainError } from "../core/errors.js";
import type { Tracer } from "../core/tracer.js";
import { JOINED_HEADER, PRINCIPAL_HEADER } from "../rpc/wire.js";
import type { Connection } from "./connection.js";
import { NoAnswer } from "./no-answer.js";
import { createTransport, requestContextKey } from "./transport.js";

export interface RemoteOptions {
  readonly connection: Connection;
  /** The deadline of each unary call. */
  readonly timeoutMs: number;
  readonly tracer: Tracer | undefined;
}

type ClientMethod<Result> = (request: object, options: CallOptions) => Result;

/** A service's Api, served by its Connect client. It throws the DomainErrors that the service threw. */
export function createRemoteApi<Service extends DescService>(
  service: Service,
  options: RemoteOptions,
): Client<Service> {
  const { timeoutMs, tracer } = options;
  const client = createClient(service, createTransport(options.connection)) as Record<
    string,
    unknown
  >;

  const headersOf = (context: RequestContext): Record<string, string> => ({
    "x-request-id": context.requestId,
    [PRINCIPAL_HEADER]: context.principal,
    ...(context.joinedRequestIds && { [JOINED_HEADER]: context.joinedRequestIds }),
    ...tracer?.headers(),
  });

  function unary(method: DescMethod): UnaryOperation {
    const send = client[method.localName] as ClientMethod<Promise<object>>;
    const call: UnaryOperation = (request, context) =>
      send(request, {
        headers: headersOf(context),
        timeoutMs,
        contextValues: createContextValues().set(requestContextKey, context),
      }).catch((error) => {
        throw context.cancellation ?? translate(error);
      });
    if (tracer === undefined) return call;
    return (request, context) => traceRpc(tracer, method, () => call(request, context));
  }

  function stream(method: DescMethod): StreamOperation {
    const open = client[method.localName] as ClientMethod<AsyncIterable<object>>;
    return async function* (request, context) {
      try {
        yield* open(request, { headers: headersOf(context), signal: context.signal });
      } catch (error) {
        if (context.cancellation === undefined) throw translate(error);
      }
    };
  }

  const operations = service.methods.map((method) => [
    method.localName,
    method.methodKind === "unary" ? unary(method) : stream(method),
  ]);
  return Object.fromEntries(operations) as Client<Service>;
}

function traceRpc<Result>(
  tracer: Tracer,
  method: DescMethod,
  call: () => Promise<Result>,
): Promise<Result> {
  const name = `${method.parent.typeName}/${method.name}`;
  return tracer.clientSpan(name, { "rpc.system.name": "connectrpc", "rpc.method": name }, call);
}

function translate(error: unknown): DomainError {
  if (!(error instanceof ConnectError)) return new NoAnswer(error);
  if (isFromKit(error)) return fromConnectError(error);
  // Connect's own refusal of our request: the back end is there, and the fault is ours.
  if (error.code === Code.InvalidArgument) return toDomainError(new Error(error.message));
  return new NoAnswer(error);
}
