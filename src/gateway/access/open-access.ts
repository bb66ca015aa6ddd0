import { openDatabase } from "../../kit/app/open-database.js";
import type { Wiring } from "../../kit/app/start-app.js";
import { readSettings } from "../../kit/core/settings.js";
import type { HttpRequest } from "../../kit/http/exchange.js";
import type { ServiceDatabase } from "../../kit/postgres/service-database.js";
import { createJwtVerifier } from "../jwt/verifier.js";
import { openKeyRing } from "../keys/key-ring.js";
import { createApiKeyStore } from "../keys/key-store.js";
import { keysSchema } from "../keys/schema.js";
import { type Authorizer, createAuthorizer } from "./authorize.js";
import { createClientFinder } from "./client-address.js";
import { openRequestCounter } from "./request-counter.js";
import { accessSettings } from "./settings.js";

/** The gateway's authentication, rate limits and network rules. */
export interface GatewayAccess {
  readonly authorize: Authorizer;
  /** Whether PUBLIC_RPC is on. */
  readonly hasPublicRpc: boolean;
  /** Whether a request may use the internal tier. */
  isInternal(request: HttpRequest): boolean;
  /** Whether at least one kind of credential can be checked now. */
  canServe(): boolean;
  readonly database: ServiceDatabase | undefined;
}

/** Sets up API keys, JWTs, rate limits and the trusted networks from the settings. */
export async function openAccess(wiring: Wiring): Promise<GatewayAccess> {
  const { logger, metrics, cleanup } = wiring;
  const settings = readSettings(accessSettings, wiring.env);

  const verifyJwt = createJwtVerifier(wiring.env, logger);
  const url = wiring.settings.DATABASE_URL;
  const database = url === undefined ? undefined : await openDatabase(wiring, url, keysSchema);
  const keyRing =
    database &&
    (await openKeyRing(createApiKeyStore(database), settings.KEYS_MAX_STALE_MS, logger));
  cleanup.add(() => keyRing?.close());
  if (keyRing === undefined && verifyJwt === undefined) {
    logger.warn({}, "neither DATABASE_URL nor JWT_ISSUER is set, so no credential is accepted");
  }

  const counter = await openRequestCounter(
    settings.REDIS_URL,
    logger,
    wiring.workers.countInMinute,
  );
  cleanup.add(counter.close);
  if (settings.REDIS_URL !== undefined) {
    metrics.add({
      name: "twotier_rate_limit_shared",
      help: "1 while replicas share the rate limit through Redis.",
      aggregator: "min",
      read: () => Number(counter.isShared()),
    });
  }
  const findClient = createClientFinder({
    trustedProxies: settings.TRUSTED_PROXIES ?? [],
    internalCidrs: settings.INTERNAL_CIDRS ?? [],
    metricsCidrs: settings.METRICS_CIDRS ?? [],
  });

  return {
    authorize: createAuthorizer({
      verifyKey: keyRing?.verify,
      verifyJwt,
      findClient,
      counter,
      ratePerMinute: settings.RATE_LIMIT_PER_MINUTE,
    }),
    hasPublicRpc: settings.PUBLIC_RPC === "true",
    isInternal: (request) => findClient(request).isInternal,
    canServe: () => verifyJwt !== undefined || (keyRing?.canVerify() ?? true),
    database,
  };
}
