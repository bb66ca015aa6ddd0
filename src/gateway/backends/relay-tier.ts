import { Health } from "../../gen/health/v1/health_pb.js";
import { toDomainError } from "../../kit/core/error-mapping.js";
import type { DomainError } from "../../kit/core/errors.js";
import type { Tracer } from "../../kit/core/tracer.js";
import { type Exchange, type HttpRequest, refuse } from "../../kit/http/exchange.js";
import { isSafeToRepeat } from "../../kit/remote/repeatable.js";
import { textField } from "../../kit/rest/routes/fields.js";
import { sendRpcError } from "../../kit/rpc/error-reply.js";
import { healthBinding } from "../../kit/rpc/health.js";
import { reflectionBindings } from "../../kit/rpc/reflection.js";
import { createRpcTier, pathOf, type RpcTier, streamingOf } from "../../kit/rpc/tier.js";
import { isWebText } from "../../kit/rpc/web-text.js";
import { type Authorizer, internalOnly } from "../access/authorize.js";
import { publicRpcHandlers } from "../access/public-rpc.js";
import { type RelayTarget, relay } from "./relay.js";
import type { Served } from "./served.js";

const PREFIX = "/rpc";
const LOOKS_LIKE_RPC = /^\/(rpc(\/|$)|\w+(\.\w+)+\/\w+$)/;
const HEALTH_CHECK = pathOf(Health.method.check);
const NATIVE_GRPC = /^application\/grpc(\+proto)?$/i;
// Clients of these protocols do not read the body of a reply whose status is not 200.
const GRPC_WEB_OR_CONNECT_STREAM = /^application\/(grpc-web|connect\+)/i;

export interface RelayOptions {
  readonly isInternal: (request: HttpRequest) => boolean;
  /** Set if PUBLIC_RPC is on. It opens the methods that have a REST route to every client. */
  readonly authorizePublic: Authorizer | undefined;
  readonly isReady: () => Promise<boolean>;
  /** Answers with a plain HTTP error. */
  readonly refuseAsRest: (exchange: Exchange, error: DomainError) => void;
  readonly tracer: Tracer | undefined;
}

interface RelayedMethod extends RelayTarget {
  readonly streaming: Exchange["streaming"];
  readonly isGrpcOnly: boolean;
}

export function looksLikeRpc(path: string): boolean {
  return LOOKS_LIKE_RPC.test(path);
}

/**
 * The gateway's RPC tier, with or without the `/rpc` prefix. A call passes through undecoded if its
 * back end speaks the client's protocol, and is translated to gRPC otherwise. Only exact method
 * paths pass. Health and reflection are the gateway's own.
 */
export function createRelayTier(served: readonly Served[], options: RelayOptions): RpcTier {
  const targets = new Map(served.flatMap(targetsOf));
  const { authorizePublic } = options;
  const publicHandlers = new Map(
    authorizePublic && served.flatMap((one) => publicRpcHandlers(one, authorizePublic)),
  );
  const decoding = createRpcTier({
    isGateway: true,
    bindings: [
      ...served.map(({ service, client }) => ({ service, api: client })),
      healthBinding("gateway", options.isReady),
      ...reflectionBindings([...served.map(({ service }) => service), Health]),
    ],
  });

  return {
    name: "rpc",
    claims: (request, path) => looksLikeRpc(path) || decoding.claims(request, path),
    refuse: sendRpcError,
    handle(exchange) {
      const { request, query } = exchange;
      const type = request.headers["content-type"] ?? "";
      const hasPrefix = exchange.path.startsWith(`${PREFIX}/`);
      const path = hasPrefix ? exchange.path.slice(PREFIX.length) : exchange.path;
      const servePublic = publicHandlers.get(path);
      // An internal client that sends a credential is authenticated too, so the back end learns who
      // is calling.
      if (servePublic && ("authorization" in request.headers || !options.isInternal(request))) {
        exchange.path = path;
        return void servePublic(exchange);
      }
      if (path !== HEALTH_CHECK && !options.isInternal(request)) {
        // Other RPC clients read a plain 403 as permission_denied.
        const send = GRPC_WEB_OR_CONNECT_STREAM.test(type) ? sendRpcError : options.refuseAsRest;
        return send(exchange, internalOnly());
      }

      exchange.path = path;
      const target = targets.get(path);
      const passes = target?.isGrpcOnly ? NATIVE_GRPC.test(type) : !isWebText(request);
      if (target === undefined || !passes) return decoding.handle(exchange);
      exchange.route = path;
      exchange.streaming = target.streaming;
      const own = { ":path": query ? `${path}?${query}` : path, ...options.tracer?.headers() };
      relay(exchange, target, own).catch((error) => refuse(exchange, toDomainError(error)));
    },
  };
}

function targetsOf({
  service,
  balancerOf,
  timeoutMs,
  isTimeoutConfigured,
  isGrpcOnly,
  headerRules,
}: Served): [string, RelayedMethod][] {
  return service.methods.map((method) => [
    pathOf(method),
    {
      balancer: balancerOf(method),
      isSafeToRepeat: isSafeToRepeat(method),
      isFeed: !isGrpcOnly && textField(method.output, "resume_token") !== undefined,
      streaming: streamingOf(method),
      timeoutMs,
      isTimeoutConfigured,
      isGrpcOnly,
      headerRules,
    },
  ]);
}
