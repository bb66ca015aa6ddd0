import type { DescMethod, DescService } from "@bufbuild/protobuf";
import { operationOf, type UnaryOperation, unlessCancelled } from "../core/api.js";
import { AUTH_HEADER, decodeAuth } from "../core/auth-header.js";
import { toDomainError } from "../core/error-mapping.js";
import { DomainError } from "../core/errors.js";
import { type Exchange, headerOf, type RequestHead, refuse, type Tier } from "../http/exchange.js";
import { isRpcClient } from "../http/origin.js";
import { createConnectAdapter } from "./connect-adapter.js";
import { applyDeadline, unlessLate } from "./deadline.js";
import { sendRpcError } from "./error-reply.js";
import { jsonOptionsOf } from "./json-options.js";
import { createPlainUnaryHandler, plainFormOf } from "./plain-unary.js";
import { JOINED_HEADER, PRINCIPAL_HEADER, UNKNOWN_METHOD } from "./wire.js";

export interface RpcBinding {
  readonly service: DescService;
  /** The service's Api. */
  readonly api: object;
}

export interface RpcTier extends Tier {
  claims(request: RequestHead, path: string): boolean;
}

export interface RpcOptions {
  readonly bindings: readonly RpcBinding[];
  /**
   * For tests: sends every call through Connect's own handler, to compare it with the direct path.
   */
  readonly adapterOnly?: boolean;
  /** A service trusts the headers that say who is calling. The gateway must not. */
  readonly isGateway?: boolean;
}

type MethodHandler = (exchange: Exchange) => Promise<void>;

/** Serves services as Connect, gRPC and gRPC-Web. */
export function createRpcTier(options: RpcOptions): RpcTier {
  const { bindings, adapterOnly = false, isGateway = false } = options;
  const handlers = new Map<string, MethodHandler>();
  for (const { service, api } of bindings) {
    for (const method of service.methods) {
      handlers.set(pathOf(method), createMethodHandler(method, api, adapterOnly));
    }
  }
  return {
    name: "rpc",
    claims: (request, path) => handlers.has(path) || speaksRpc(request),
    refuse: sendRpcError,
    handle(exchange) {
      const handler = handlers.get(exchange.path);
      if (handler === undefined) throw unknownMethod();
      exchange.route = exchange.path;
      if (!isGateway) readGatewayHeaders(exchange);
      handler(exchange).catch((error) =>
        refuse(exchange, exchange.context.cancellation ?? toDomainError(error)),
      );
    },
  };
}

function readGatewayHeaders({ head: request, context }: Exchange): void {
  const auth = headerOf(request, AUTH_HEADER);
  if (auth !== undefined) context.auth = decodeAuth(auth);
  // Gateways before version 0.3 send only the principal.
  context.principal = context.auth?.principal ?? headerOf(request, PRINCIPAL_HEADER) ?? "";
  context.joinedRequestIds = headerOf(request, JOINED_HEADER);
}

/** Serves one method. If the handler throws or rejects, its caller has to send the error. */
export function createMethodHandler(
  method: DescMethod,
  api: object,
  adapterOnly: boolean = false,
): MethodHandler {
  const operation = unlessCancelled(unlessLate(operationOf<UnaryOperation>(api, method)));
  const jsonOptions = jsonOptionsOf(method);
  const connectAdapter = createConnectAdapter(method, operation, jsonOptions);
  const plain =
    method.methodKind === "unary" && !adapterOnly
      ? createPlainUnaryHandler(method, operation, jsonOptions, connectAdapter)
      : undefined;
  const streaming = streamingOf(method);
  return (exchange) => {
    exchange.streaming = streaming;
    const hasValidTimeout = applyDeadline(exchange);
    const form = hasValidTimeout ? plainFormOf(exchange.head) : undefined;
    return plain !== undefined && form !== undefined
      ? plain(exchange, form)
      : connectAdapter(exchange, hasValidTimeout);
  };
}

export function pathOf(method: DescMethod): string {
  return `/${method.parent.typeName}/${method.name}`;
}

export function streamingOf({ methodKind }: DescMethod): Exchange["streaming"] {
  if (methodKind === "unary") return "none";
  return methodKind === "server_streaming" ? "reply" : "both";
}

/** Whether a client expects an RPC reply, even to a method that does not exist. */
export function speaksRpc(request: RequestHead): boolean {
  if (request.method !== "POST" || request.url?.startsWith("/api/")) return false;
  return isRpcClient(request);
}

export function unknownMethod(): DomainError {
  return new DomainError("unimplemented", UNKNOWN_METHOD, "no such RPC method; GET / lists them", {
    httpStatus: 404,
  });
}
