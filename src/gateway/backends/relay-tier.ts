import type { DescService } from "@bufbuild/protobuf";
import type { Tracer } from "../../kit/core/tracer.js";
import type { Exchange } from "../../kit/http/exchange.js";
import type { Connection } from "../../kit/remote/connection.js";
import { NoAnswer } from "../../kit/remote/no-answer.js";
import { pathOf, type RpcTier, streamingOf } from "../../kit/rpc/tier.js";
import { sendRpcError } from "../../kit/rpc/wire.js";
import { relay } from "./relay.js";

const PREFIX = "/rpc";
const LOOKS_LIKE_RPC = /^\/(rpc(\/|$)|\w+(\.\w+)+\/\w+$)/;

export interface RelayOptions {
  readonly backends: readonly { service: DescService; connection: Connection }[];
  /** Serves what no back end does, which is reflection. */
  readonly local: RpcTier;
  /** Answers the request itself, and gives false, unless it may use the internal tier. */
  readonly admit: (exchange: Exchange) => boolean;
  readonly tracer: Tracer | undefined;
}

/** Passes RPC through undecoded, with or without the `/rpc` prefix. Only exact method paths pass. */
export function createRelayTier({ backends, local, admit, tracer }: RelayOptions): RpcTier {
  const targets = new Map(
    backends.flatMap(({ service, connection }) =>
      service.methods.map((method) => [pathOf(method), { method, connection }] as const),
    ),
  );
  return {
    name: "rpc",
    claims: (request, path) => LOOKS_LIKE_RPC.test(path) || local.claims(request, path),
    refuse: sendRpcError,
    handle(exchange) {
      if (!admit(exchange)) return;
      const query = exchange.request.url?.slice(exchange.path.length) ?? "";
      if (exchange.path.startsWith(`${PREFIX}/`))
        exchange.path = exchange.path.slice(PREFIX.length);
      const target = targets.get(exchange.path);
      if (target === undefined) return local.handle(exchange);
      exchange.route = exchange.path;
      exchange.streaming = streamingOf(target.method);
      relay(exchange, target.connection, {
        ":path": exchange.path + query,
        ...tracer?.headers(),
      }).catch((error) => sendRpcError(exchange, new NoAnswer(error)));
    },
  };
}
