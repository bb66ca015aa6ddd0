import { type Attributes, SpanKind } from "@opentelemetry/api";
import { stripBrackets } from "../../common/addresses.js";
import { toDomainError } from "../core/error-mapping.js";
import type { ErrorCode } from "../core/errors.js";
import type { Tracer } from "../core/tracer.js";

/** OpenTelemetry's names for the protocols. gRPC-Web counts as gRPC. */
export type RpcSystem = "grpc" | "connectrpc";

/** A call's outcome as its protocol spells it. Connect has no code for success. */
export function rpcStatusOf(system: RpcSystem, code: ErrorCode | undefined): string | undefined {
  if (system === "connectrpc") return code;
  return code === "canceled" ? "CANCELLED" : (code?.toUpperCase() ?? "OK");
}

/** Where a client span's call went. */
export function serverAttributesOf({ hostname, port, protocol }: URL): Attributes {
  return {
    "server.address": stripBrackets(hostname),
    "server.port": Number(port) || (protocol === "https:" ? 443 : 80),
  };
}

export interface RpcCall {
  readonly system: RpcSystem;
  /** Such as `user.v1.UserService/GetUser`. */
  readonly method: string;
  /** From `serverAttributesOf`. */
  readonly server: Attributes;
}

/** Runs a call to another service in a client span. Call `tracer.headers()` inside `send`. */
export function traceRpc<Result>(
  tracer: Tracer,
  { system, method, server }: RpcCall,
  send: () => Promise<Result>,
): Promise<Result> {
  const attributes = { "rpc.system.name": system, "rpc.method": method, ...server };
  return tracer.span(method, { kind: SpanKind.CLIENT, attributes }, async (span) => {
    let code: ErrorCode | undefined;
    try {
      return await send();
    } catch (error) {
      code = toDomainError(error).code;
      throw error;
    } finally {
      span.setAttributes({ "rpc.status_code": rpcStatusOf(system, code) });
    }
  });
}

/**
 * Runs a stream in a client span, which lasts until the stream ends. Only the opening runs with
 * that span active.
 */
export async function* traceRpcStream<Message>(
  tracer: Tracer,
  call: RpcCall,
  messages: AsyncIterable<Message>,
): AsyncIterable<Message> {
  const iterator = messages[Symbol.asyncIterator]();
  let first: Promise<IteratorResult<Message>> | undefined;
  let span: { end(): void; fail(error: unknown): void } | undefined;
  const open = (): Promise<void> =>
    new Promise((end, fail) => {
      span = { end, fail };
      first = iterator.next();
    });
  // The stream's reader gets the error.
  traceRpc(tracer, call, open).catch(() => {});
  try {
    for (let step = await first; step && !step.done; step = await iterator.next()) yield step.value;
  } catch (error) {
    span?.fail(error);
    throw error;
  } finally {
    span?.end();
    await iterator.return?.();
  }
}
