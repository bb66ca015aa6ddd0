import type { DescService } from "@bufbuild/protobuf";
import { type AppOptions, type RunningApp, startApp, type Wiring } from "../kit/app/start-app.js";
import type { Client } from "../kit/core/api.js";
import { readSettings } from "../kit/core/settings.js";
import type { Tracer } from "../kit/core/tracer.js";
import { type Connection, createConnection } from "../kit/remote/connection.js";
import { createRemoteApi } from "../kit/remote/remote-api.js";
import { withResilience } from "../kit/remote/resilience.js";
import { serviceUrl, urlSettingOf } from "../kit/remote/settings.js";
import type { Page } from "../kit/rest/tier.js";
import { reflectionBindings } from "../kit/rpc/reflection.js";
import { createRpcTier } from "../kit/rpc/tier.js";
import { internalOnly } from "./access/authorize.js";
import { openAccess } from "./access/open-access.js";
import { createRelayTier } from "./backends/relay-tier.js";
import { securityHeaders } from "./security-headers.js";

// Under the 30 s within which the gateway must reply itself.
const DEFAULT_DEADLINE_MS = 28_000;

/** A service whose proto the gateway is handed. `OrderService` is found at ORDER_SERVICE_URL. */
export interface KnownService<Service extends DescService = DescService> {
  readonly service: Service;
  /** The deadline of each unary call. */
  readonly deadlineMs?: number;
  /** Stands between the REST routes and the service's client. */
  wrap?(client: Client<Service>, tracer: Tracer | undefined): object;
}

interface Backend {
  readonly service: DescService;
  readonly api: object;
  readonly connection: Connection;
  isBreakerOpen(): boolean;
}

export function startGateway(
  known: readonly KnownService[],
  options: AppOptions & { readonly pages?: readonly Page[] },
): Promise<RunningApp> {
  return startApp("gateway", 8000, options, async (wiring) => {
    const backends = known.map((service) => connect(wiring, service));
    const access = await openAccess(wiring);
    wiring.metrics.add({
      name: "twotier_breaker_open",
      help: "1 while a back end's circuit breaker is open.",
      label: "backend",
      read: () =>
        Object.fromEntries(
          backends.map((backend) => [backend.service.typeName, Number(backend.isBreakerOpen())]),
        ),
    });

    return {
      serve(rest) {
        rest.setServices(backends);
        return createRelayTier({
          backends,
          local: createRpcTier({
            bindings: reflectionBindings(backends.map(({ service }) => service)),
          }),
          tracer: wiring.tracing?.tracer,
          admit(exchange) {
            const isInternal = access.isInternal(exchange.request);
            // A plain 403, which clients of every RPC protocol read as permission_denied.
            if (!isInternal) rest.refuse(exchange, internalOnly());
            return isInternal;
          },
        });
      },
      authorize: access.authorize,
      pages: options.pages,
      headers: securityHeaders,
      database: access.database,
      // Readiness ignores back ends. Otherwise one service's outage would take all gateways out of
      // the balancer.
      canServe: async () => access.canServe(),
    };
  });
}

function connect(wiring: Wiring, known: KnownService): Backend {
  const { service, deadlineMs: timeoutMs = DEFAULT_DEADLINE_MS } = known;
  const setting = urlSettingOf(service);
  const url = readSettings({ [setting]: { type: serviceUrl, required: true } }, wiring.env)[
    setting
  ];
  const connection = createConnection(url as string);
  wiring.cleanup.add(connection.close);
  const tracer = wiring.tracing?.tracer;
  const remote = createRemoteApi(service, { connection, timeoutMs, tracer });
  const { api, isBreakerOpen } = withResilience(service, remote, wiring.logger);
  return { service, connection, isBreakerOpen, api: known.wrap?.(api, tracer) ?? api };
}
