import type { DescMethod, DescService } from "@bufbuild/protobuf";
import type { Client } from "../../kit/core/api.js";
import type { Tracer } from "../../kit/core/tracer.js";
import { Balancer } from "../../kit/remote/balancer.js";
import type { Endpoint } from "../../kit/remote/endpoint.js";
import { connect, grpc } from "../../kit/remote/protocols.js";
import {
  createRemoteApi,
  DEFAULT_TIMEOUT_MS,
  type HeaderRules,
} from "../../kit/remote/remote-api.js";
import type { Route } from "../../kit/rest/routes/route.js";

/**
 * A service whose proto is compiled into the gateway. The URL of `OrderService` is in
 * ORDER_SERVICE_URL.
 */
export interface KnownService<Service extends DescService = DescService> {
  readonly service: Service;
  /** The deadline of each unary call, unless BACKEND_TIMEOUT_MS is set. */
  readonly deadlineMs?: number;
  /** Wraps the service's client for the REST routes, for example to batch their calls. */
  wrap?(client: Client<Service>): object;
}

/** A service that the gateway serves, with its clients and its replicas. */
export interface Served {
  readonly service: DescService;
  /** Its REST routes, without the hidden and the skipped ones. */
  readonly routes: readonly Route[];
  /** The same, and the routes that were skipped because of a collision. */
  readonly declaredRoutes: readonly Route[];
  /** The client that REST routes and public RPC use. */
  readonly api: object;
  /** The client for internal RPCs in a protocol that the back end does not speak. */
  readonly client: object;
  readonly endpoints: readonly Endpoint[];
  /** False if it speaks Connect and gRPC-Web too, as twotier's own services do. */
  readonly isGrpcOnly: boolean;
  /** The deadline of a unary call. */
  readonly timeoutMs: number;
  /** Whether BACKEND_TIMEOUT_MS gave `timeoutMs`. Then no client's deadline can extend it. */
  readonly isTimeoutConfigured: boolean;
  readonly headerRules: HeaderRules | undefined;
  balancerOf(method: DescMethod): Balancer;
}

export interface Placement {
  readonly routes: readonly Route[];
  readonly declaredRoutes?: readonly Route[];
  readonly endpoints: readonly Endpoint[];
  readonly isGrpcOnly: boolean;
  /**
   * Whether a URL may get calls to a method. During a release some may not. The default is true.
   */
  has?(endpoint: Endpoint, method: DescMethod): boolean;
}

/** The settings that apply to the calls to every back end. */
export interface CallSettings {
  readonly tracer: Tracer | undefined;
  readonly timeoutMs: number | undefined;
  readonly headerRules: HeaderRules | undefined;
}

export function serve(
  { service, deadlineMs = DEFAULT_TIMEOUT_MS, wrap }: KnownService,
  { routes, declaredRoutes = routes, endpoints, isGrpcOnly, has = () => true }: Placement,
  { tracer, timeoutMs, headerRules }: CallSettings,
): Served {
  const balancers = new Map(
    service.methods.map((method) => [
      method,
      new Balancer(endpoints.filter((endpoint) => has(endpoint, method))),
    ]),
  );
  const balancerOf = (method: DescMethod): Balancer => balancers.get(method) as Balancer;
  const protocol = isGrpcOnly ? grpc : connect;
  const calls = { balancerOf, timeoutMs: timeoutMs ?? deadlineMs, headerRules };
  const client = createRemoteApi(service, { ...calls, protocol, tracer });
  // A batched call has one set of headers, so it could not carry those of each request.
  const api = wrap === undefined || headerRules !== undefined ? client : wrap(client);
  const isTimeoutConfigured = timeoutMs !== undefined;
  return {
    ...calls,
    service,
    routes,
    declaredRoutes,
    api,
    client,
    endpoints,
    isGrpcOnly,
    isTimeoutConfigured,
  };
}
