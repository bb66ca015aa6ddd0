import { StartupError } from "../core/errors.js";
import { type Middleware, withMiddleware } from "../core/middleware.js";
import { repeat } from "../core/repeat.js";
import { notSet, readSettings } from "../core/settings.js";
import { createOnce, expireKeys, type Once } from "../handlers/once.js";
import type { Jobs, RunJobs } from "../jobs/jobs.js";
import type { JobRunner } from "../jobs/open-jobs.js";
import type { Database } from "../postgres/database.js";
import type { ServiceDatabase } from "../postgres/service-database.js";
import { databaseSettings } from "../postgres/settings.js";
import { openBackendTls } from "../remote/backend-tls.js";
import { createClients, type Neighbours, type WrapClient } from "../remote/clients.js";
import { healthBinding } from "../rpc/health.js";
import { reflectionBindings } from "../rpc/reflection.js";
import { createRpcTier } from "../rpc/tier.js";
import { withValidation } from "../validation/with-validation.js";
import type { ServiceDefinition } from "./define-service.js";
import { openDatabase } from "./open-database.js";
import { schemaOf } from "./schema.js";
import {
  type AppOptions,
  type Parts,
  type RunningApp,
  startApp,
  type Wiring,
} from "./start-app.js";

const WITHOUT_DATABASE = "database unavailable, running without DB";

export interface ServiceOptions extends AppOptions {
  readonly neighbours?: Neighbours;
  readonly wrapClient?: WrapClient;
  /** For tests: jobs and schedules run only in `runJobs`. Followers run as usual. */
  readonly manualJobs?: boolean;
}

export interface RunningService extends RunningApp {
  readonly runJobs: RunJobs;
}

const noJobs = needs("jobs");
const NO_JOBS: Jobs = { add: noJobs, schedule: noJobs, follow: noJobs };

/** Starts a service. It serves the Api as REST and as RPC, along with health checks and reflection. */
export async function startService(
  definition: ServiceDefinition,
  options: ServiceOptions,
): Promise<RunningService> {
  const { name, service } = definition;
  const { env, neighbours } = options;
  const settings = readSettings(definition.settings ?? {}, env);
  let runner: JobRunner | undefined;

  async function wire(wiring: Wiring): Promise<Parts> {
    const { logger, metrics, fastify, workers, cleanup } = wiring;
    const tracer = wiring.tracing?.tracer;
    const database = await databaseOf(definition, wiring);
    const tls = await openBackendTls(env, logger, cleanup.add);
    const dialing = { env, neighbours, logger, tracer, tls, onStop: cleanup.add };
    const client = createClients(dialing, options.wrapClient);
    const shared = { logger, metrics, tracer, workers, client };
    if (definition.jobs && database !== undefined) {
      const { openJobs } = await import("../jobs/open-jobs.js");
      runner = openJobs({
        ...shared,
        name,
        service,
        database,
        env,
        isManual: options.manualJobs,
      });
    }

    const middlewares: Middleware[] = [];
    const domain: object = await definition.create({
      ...shared,
      settings,
      database,
      once:
        definition.idempotency && database
          ? openOnce(name, database, wiring)
          : needs("idempotency"),
      jobs: runner?.jobs ?? NO_JOBS,
      fastify,
      dataDir: wiring.settings.DATA_DIR,
      use: (middleware) => void middlewares.push(middleware),
      onStop: cleanup.add,
    });
    const api = middlewares.reduceRight(
      (inner, next) => withMiddleware(service, inner, next),
      await withValidation(service, domain),
    );

    return {
      async serve(rest, isReady) {
        rest.setServices([{ service, api }]);
        cleanup.add(() => runner?.stop());
        await runner?.start(api);
        const health = healthBinding(service.typeName, isReady);
        return createRpcTier({
          bindings: [{ service, api }, health, ...reflectionBindings([service, health.service])],
        });
      },
      database,
      canServe: async () => definition.databaseOptional || (database?.ping() ?? true),
    };
  }

  const app = await startApp(`${name}-service`, definition.port ?? 8080, options, wire);
  return {
    url: app.url,
    runJobs: runner?.runJobs ?? noJobs,
    // Running jobs finish first, while the clients and whatever `create` opened still work.
    stop: (after) => app.stop(Promise.all([after, runner?.stop()])),
  };
}

function openOnce(name: string, database: Database, { logger, cleanup }: Wiring): Once {
  const run = (signal: AbortSignal): Promise<void> => expireKeys(database, name, signal);
  cleanup.add(repeat({ name: "expiring idempotency keys", everyMs: 60_000, logger, run }));
  return createOnce(database, name);
}

/** Returns a function that throws, for a feature that the definition has not turned on. */
function needs(option: string): () => never {
  return () => {
    throw new StartupError(`this service needs \`${option}: true\` in its definition`);
  };
}

async function databaseOf(
  definition: ServiceDefinition,
  wiring: Wiring,
): Promise<ServiceDatabase | undefined> {
  const { databaseOptional } = definition;
  const schema = await schemaOf(definition);
  if (schema === undefined) return undefined;
  const url = wiring.settings.DATABASE_URL;
  if (url !== undefined)
    return openDatabase(wiring, url, schema, databaseOptional ? WITHOUT_DATABASE : undefined);
  if (!databaseOptional) throw notSet("DATABASE_URL", databaseSettings.DATABASE_URL.type);
  wiring.logger.warn({ cause: "DATABASE_URL is not set, so nothing is stored" }, WITHOUT_DATABASE);
  return undefined;
}
