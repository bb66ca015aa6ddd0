import type { DescMethod, DescService } from "@bufbuild/protobuf";
import type { Client } from "../../kit/core/api.js";
import type { Tracer } from "../../kit/core/tracer.js";
import { Balancer } from "../../kit/remote/balancer.js";
import type { Endpoint } from "../../kit/remote/endpoint.js";
import { connect, grpc } from "../../kit/remote/protocols.js";
import { createRemoteApi, DEFAULT_TIMEOUT_MS } from "../../kit/remote/remote-api.js";

/** A service whose proto the gateway is handed. `OrderService` is found at ORDER_SERVICE_URL. */
export interface KnownService<Service extends DescService = DescService> {
  readonly service: Service;
  /** The deadline of each unary call. */
  readonly deadlineMs?: number;
  /** Stands between the REST routes and the service's client. */
  wrap?(client: Client<Service>): object;
}

/** A service that the gateway serves, and the way to its replicas. */
export interface Served {
  readonly service: DescService;
  /** For the REST routes. */
  readonly api: object;
  /** For RPC clients whose protocol the back end does not speak. */
  readonly client: object;
  readonly endpoints: readonly Endpoint[];
  /** False if it speaks Connect and gRPC-Web too, as twotier's own services do. */
  readonly isGrpcOnly: boolean;
  readonly timeoutMs: number;
  balancerOf(method: DescMethod): Balancer;
}

export interface Placement {
  readonly endpoints: readonly Endpoint[];
  readonly isGrpcOnly: boolean;
  /** During a release, some URLs may lack a method. Without this, all have each. */
  has?(endpoint: Endpoint, method: DescMethod): boolean;
}

export function serve(
  { service, deadlineMs: timeoutMs = DEFAULT_TIMEOUT_MS, wrap }: KnownService,
  { endpoints, isGrpcOnly, has = () => true }: Placement,
  tracer: Tracer | undefined,
): Served {
  const balancers = new Map(
    service.methods.map((method) => [
      method,
      new Balancer(endpoints.filter((endpoint) => has(endpoint, method))),
    ]),
  );
  const balancerOf = (method: DescMethod): Balancer => balancers.get(method) as Balancer;
  const protocol = isGrpcOnly ? grpc : connect;
  const client = createRemoteApi(service, { balancerOf, protocol, timeoutMs, tracer });
  const api = wrap?.(client) ?? client;
  return { service, api, client, endpoints, isGrpcOnly, timeoutMs, balancerOf };
}
