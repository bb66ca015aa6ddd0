import { type Middleware, withMiddleware } from "../core/middleware.js";
import { notSet, readSettings } from "../core/settings.js";
import type { ServiceDatabase } from "../postgres/service-database.js";
import { databaseSettings } from "../postgres/settings.js";
import { openBackendTls } from "../remote/backend-tls.js";
import { type Neighbours, openClient } from "../remote/clients.js";
import { healthBinding } from "../rpc/health.js";
import { reflectionBindings } from "../rpc/reflection.js";
import { createRpcTier } from "../rpc/tier.js";
import type { ServiceDefinition } from "./define-service.js";
import { openDatabase } from "./open-database.js";
import { type AppOptions, type RunningApp, startApp, type Wiring } from "./start-app.js";

const WITHOUT_DATABASE = "database unavailable, running without DB";

export interface ServiceOptions extends AppOptions {
  readonly neighbours?: Neighbours;
}

/** Turns a definition into a running service: its Api on both tiers, with health and reflection. */
export async function startService(
  definition: ServiceDefinition,
  options: ServiceOptions,
): Promise<RunningApp> {
  const { name, service } = definition;
  const { env, neighbours } = options;
  const settings = readSettings(definition.settings ?? {}, env);

  return startApp(`${name}-service`, definition.port ?? 8080, options, async (wiring) => {
    const { logger, metrics, fastify, cleanup } = wiring;
    const tracer = wiring.tracing?.tracer;
    const database = await databaseOf(definition, wiring);
    const tls = await openBackendTls(env, logger, cleanup.add);
    const middlewares: Middleware[] = [];
    const domain: object = await definition.create({
      settings,
      database,
      logger,
      metrics,
      tracer,
      fastify,
      workers: wiring.workers,
      dataDir: wiring.settings.DATA_DIR,
      client: (other) =>
        openClient(other, { env, neighbours, logger, tracer, tls, onStop: cleanup.add }),
      use: (middleware) => void middlewares.push(middleware),
      onStop: cleanup.add,
    });
    const api = middlewares.reduceRight(
      (inner, next) => withMiddleware(service, inner, next),
      domain,
    );

    return {
      serve(rest, isReady) {
        rest.setServices([{ service, api }]);
        const health = healthBinding(service.typeName, isReady);
        return createRpcTier({
          bindings: [{ service, api }, health, ...reflectionBindings([service, health.service])],
        });
      },
      database,
      canServe: async () => definition.databaseOptional || (database?.ping() ?? true),
    };
  });
}

async function databaseOf(
  { name, migrations, databaseOptional }: ServiceDefinition,
  wiring: Wiring,
): Promise<ServiceDatabase | undefined> {
  if (migrations === undefined) return undefined;
  const url = wiring.settings.DATABASE_URL;
  if (url !== undefined) {
    const message = databaseOptional ? WITHOUT_DATABASE : undefined;
    return openDatabase(wiring, url, { name, folder: migrations }, message);
  }
  if (!databaseOptional) throw notSet("DATABASE_URL", databaseSettings.DATABASE_URL.type);
  wiring.logger.warn({ cause: "DATABASE_URL is not set, so nothing is stored" }, WITHOUT_DATABASE);
  return undefined;
}
