import { type AppOptions, type RunningApp, startApp } from "../kit/app/start-app.js";
import type { Page } from "../kit/rest/tier.js";
import { sendRpcError } from "../kit/rpc/error-reply.js";
import { openAccess } from "./access/open-access.js";
import { openBackends } from "./backends/open-backends.js";
import { createRelayTier } from "./backends/relay-tier.js";
import type { KnownService } from "./backends/served.js";
import { securityHeaders } from "./security-headers.js";

export type { KnownService };

export function startGateway(
  known: readonly KnownService[],
  { pages = [], ...options }: AppOptions & { readonly pages?: readonly Page[] },
): Promise<RunningApp> {
  return startApp("gateway", 8000, options, async (wiring) => {
    const backends = await openBackends(wiring, known);
    const access = await openAccess(wiring);

    return {
      async serve(rest, isReady) {
        const relayOptions = {
          isReady,
          isInternal: access.isInternal,
          authorizePublic: access.hasPublicRpc ? access.authorize : undefined,
          refuseAsRest: rest.refuse,
          tracer: wiring.tracing?.tracer,
        };
        let rpc = createRelayTier([], relayOptions);
        await backends.follow(
          (served) => {
            // Either step may throw, so neither tier changes until both have passed.
            const next = createRelayTier(served, relayOptions);
            rest.setServices(served);
            rpc = next;
          },
          pages.map(({ path }) => path),
        );
        return {
          name: "rpc",
          claims: (request, path) => rpc.claims(request, path),
          handle: (exchange) => rpc.handle(exchange),
          refuse: sendRpcError,
        };
      },
      authorize: access.authorize,
      pages,
      headers: securityHeaders,
      database: access.database,
      // Readiness ignores back ends. Otherwise one service's outage would take every gateway out of
      // the load balancer.
      canServe: async () => access.canServe(),
    };
  });
}
