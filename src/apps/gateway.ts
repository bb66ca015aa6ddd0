import type { DescService } from "@bufbuild/protobuf";
import { StartupError } from "../domain/errors.js";
import { createAuthorizer, internalOnly } from "../gateway/authorize.js";
import { createClientFinder } from "../gateway/client-address.js";
import type { Verifier } from "../gateway/credential.js";
import { withJoinedReads } from "../gateway/joined-reads.js";
import { createJwtVerifier } from "../gateway/jwt.js";
import { openKeyRing } from "../gateway/key-ring.js";
import { openRequestCounter } from "../gateway/request-counter.js";
import { type ResilientApi, withResilience } from "../gateway/resilience.js";
import { securityHeaders } from "../gateway/security-headers.js";
import { CallerService } from "../gen/caller/v1/caller_pb.js";
import { UserService } from "../gen/user/v1/user_pb.js";
import { createApiKeyStore } from "../postgres/api-key-store.js";
import { callRoutes } from "../rest/call-routes.js";
import type { Route } from "../rest/route.js";
import { userRoutes } from "../rest/user-routes.js";
import { createRemoteApi } from "../rpc/client.js";
import { type Connection, createConnection } from "../rpc/connection.js";
import { reflectionBindings } from "../rpc/reflection.js";
import { createRelayTier } from "../rpc/relay-tier.js";
import { createRpcTier } from "../rpc/tier.js";
import { type AppOptions, type RunningApp, startApp, type Wiring } from "./app.js";
import { openDatabase } from "./open-database.js";
import { requireSetting, type Settings } from "./settings.js";

// Each is above the longest that the service itself takes to give up.
const USER_DEADLINE_MS = 10_000;
const CALLER_DEADLINE_MS = 28_000;

interface Backend<Service extends DescService> extends ResilientApi<Service> {
  readonly service: Service;
  readonly routes: readonly Route[];
  readonly connection: Connection;
}

export function startGateway(options: AppOptions): Promise<RunningApp> {
  return startApp("gateway", 8000, options, async (wiring) => {
    const { settings, logger, tracing, metrics, cleanup } = wiring;
    const users = connect(
      wiring,
      UserService,
      userRoutes,
      requireSetting(settings, "USER_SERVICE_URL"),
      USER_DEADLINE_MS,
    );
    const backends = [
      { ...users, api: withJoinedReads(users.api, tracing?.tracer.isRecording) },
      connect(
        wiring,
        CallerService,
        callRoutes,
        requireSetting(settings, "CALLER_SERVICE_URL"),
        CALLER_DEADLINE_MS,
      ),
    ];

    const verifyJwt = jwtVerifierOf(settings);
    const url = settings.DATABASE_URL;
    const database = url === undefined ? undefined : await openDatabase(wiring, url, "gateway");
    const keyRing = database && (await openKeyRing(createApiKeyStore(database), logger));
    cleanup.add(() => keyRing?.close());
    if (keyRing === undefined && verifyJwt === undefined) {
      logger.warn({}, "neither DATABASE_URL nor JWT_JWKS_URL is set, so no credential is accepted");
    }

    const counter = await openRequestCounter(settings.REDIS_URL, logger);
    cleanup.add(counter.close);
    const findClient = createClientFinder({
      trustedProxies: settings.TRUSTED_PROXIES ?? [],
      internalCidrs: settings.INTERNAL_CIDRS ?? [],
    });

    metrics.add({
      name: "twotier_breaker_open",
      help: "1 while a back end's circuit breaker is open.",
      label: "backend",
      read: () =>
        Object.fromEntries(
          backends.map((backend) => [backend.service.typeName, Number(backend.isBreakerOpen())]),
        ),
    });
    if (settings.REDIS_URL !== undefined) {
      const help = "1 while replicas share the rate limit through Redis.";
      metrics.add({
        name: "twotier_rate_limit_shared",
        help,
        read: () => Number(counter.isShared()),
      });
    }

    return {
      rest: backends,
      createRpc: (_isReady, rest) =>
        createRelayTier({
          backends,
          local: createRpcTier({
            bindings: reflectionBindings(backends.map(({ service }) => service)),
          }),
          tracer: tracing?.tracer,
          admit(exchange) {
            const { isInternal } = findClient(exchange.request);
            // A plain 403, which clients of every RPC protocol read as permission_denied.
            if (!isInternal) rest.refuse(exchange, internalOnly());
            return isInternal;
          },
        }),
      authorize: createAuthorizer({
        verifyKey: keyRing?.verify,
        verifyJwt,
        findClient,
        counter,
        ratePerMinute: settings.RATE_LIMIT_PER_MINUTE,
      }),
      headers: securityHeaders,
      database,
      // Back ends do not count: one that is down would take every replica out, for the other too.
      canServe: async () => keyRing?.isFresh() ?? true,
    };
  });
}

function connect<Service extends DescService>(
  wiring: Wiring,
  service: Service,
  routes: readonly Route[],
  url: string,
  timeoutMs: number,
): Backend<Service> {
  const connection = createConnection(url);
  wiring.cleanup.add(connection.close);
  const remote = createRemoteApi(service, {
    connection,
    timeoutMs,
    tracer: wiring.tracing?.tracer,
  });
  return { service, routes, connection, ...withResilience(service, remote, wiring.logger) };
}

function jwtVerifierOf(settings: Settings): Verifier | undefined {
  const { JWT_JWKS_URL: jwksUrl, JWT_ISSUER: issuer, JWT_AUDIENCE: audience } = settings;
  if (jwksUrl && issuer && audience) return createJwtVerifier({ jwksUrl, issuer, audience });
  if (!jwksUrl && !issuer && !audience) return undefined;
  throw new StartupError(
    "JWT_JWKS_URL, JWT_ISSUER and JWT_AUDIENCE go together: set all three, or none",
  );
}
