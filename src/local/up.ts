import { type KnownService, startGateway } from "../gateway/start-gateway.js";
import { withCleanup } from "../kit/app/cleanup.js";
import type { ServiceDefinition } from "../kit/app/define-service.js";
import { appSettings } from "../kit/app/settings.js";
import type { AppOptions, RunningApp } from "../kit/app/start-app.js";
import { startService } from "../kit/app/start-service.js";
import { StartupError } from "../kit/core/errors.js";
import { readSettings } from "../kit/core/settings.js";
import { isLoopbackHost } from "../kit/http/origin.js";
import type { WrapClient } from "../kit/remote/clients.js";
import { urlSettingOf } from "../kit/remote/settings.js";
import type { Page } from "../kit/rest/tier.js";
import { provideLocalKey } from "./local-key.js";
import { startEmbeddedPostgres } from "./postgres/server.js";

export interface StackPlan {
  readonly services: readonly { definition: ServiceDefinition; port: number }[];
  /** Extra gateway configuration for some of the services, beyond what their protos say. */
  readonly known: readonly KnownService[];
  /** More pages for the gateway. */
  readonly pages?: readonly Page[];
  readonly wrapClient?: WrapClient;
  readonly gatewayPort: number;
  /** The embedded database's port. Default: any free one. */
  readonly databasePort?: number;
  /** Services that run in processes of their own. */
  readonly backends?: Backends;
  /** The scopes to store for the local API key. */
  readonly everyScope?: readonly string[];
}

/** The gateway learns these services through BACKEND_URLS, as it does in production. */
export interface Backends {
  /** Returns their URLs. It is called once the database and the stack's own services are up. */
  start(stack: BackendHost): Promise<string[]>;
  stop(): Promise<void>;
}

export interface BackendHost {
  /** Adds the database and the URLs of the stack's services to an environment. */
  settingsFor(env: NodeJS.ProcessEnv): NodeJS.ProcessEnv;
  /** The names and URL settings of the stack's own services. */
  readonly takenNames: readonly string[];
}

export interface RunningStack {
  /** The URL of each service by name, and of `gateway`. */
  readonly urls: Readonly<Record<string, string>>;
  readonly keyFile: string;
  /** Restarts the gateway on the same port, since it reads BACKEND_URLS only at its start. */
  setBackends(urls: readonly string[]): Promise<void>;
  stop(): Promise<void>;
}

/** Returns the loopback CIDRs if HOST is a loopback address, which only local users can reach. */
export function loopbackRanges(env: NodeJS.ProcessEnv): string | undefined {
  return isLoopbackHost(readSettings(appSettings, env).HOST) ? "127.0.0.0/8,::1/128" : undefined;
}

/** Runs services and their gateway in this process, on DATABASE_URL or an embedded PostgreSQL. */
export function startStack(plan: StackPlan, { env, logger }: AppOptions): Promise<RunningStack> {
  return withCleanup(async (cleanup) => {
    const definitions = plan.services.map(({ definition }) => definition);
    const takenNames = definitions.flatMap(({ name, service }) => [name, urlSettingOf(service)]);
    refuseDuplicateNames(takenNames);
    const { DATA_DIR: dataDir, DATABASE_URL } = readSettings(appSettings, env);
    const startEmbedded = async (): Promise<string> => {
      const postgres = await startEmbeddedPostgres({ dataDir, logger, port: plan.databasePort });
      cleanup.add(() => postgres.stop());
      return postgres.url;
    };
    const url = DATABASE_URL ?? (await startEmbedded());
    const serviceUrls: NodeJS.ProcessEnv = {};
    const shared = (given: NodeJS.ProcessEnv): NodeJS.ProcessEnv => ({
      ...(DATABASE_URL === undefined ? withoutLibpqVariables(given) : given),
      ...serviceUrls,
      DATABASE_URL: url,
      OTEL_SERVICE_NAME: undefined,
      OTEL_RESOURCE_ATTRIBUTES: undefined,
      INTERNAL_CIDRS: env.INTERNAL_CIDRS?.trim() || loopbackRanges(env),
    });
    const settingsFor: BackendHost["settingsFor"] = (given) => forServices(shared(given));

    const services: RunningApp[] = [];
    let gateway: RunningApp | undefined;
    cleanup.add(async () => {
      // The services keep serving until the gateway has finished its requests in flight.
      const gatewayStopped = Promise.resolve(gateway?.stop()).finally(plan.backends?.stop);
      await Promise.all(services.map((service) => service.stop(gatewayStopped)));
    });

    const urls: Record<string, string> = {};
    const neighbours = new Map<string, string | undefined>(
      definitions.map(({ service }) => [service.typeName, undefined]),
    );
    for (const { definition, port } of plan.services) {
      const options = { env: { ...settingsFor(env), PORT: `${port}` }, logger, neighbours };
      const running = await startService(definition, { ...options, wrapClient: plan.wrapClient });
      services.push(running);
      neighbours.set(definition.service.typeName, running.url);
      urls[definition.name] = running.url;
      serviceUrls[urlSettingOf(definition.service)] = running.url;
    }

    const { everyScope } = plan;
    const keyFile = await provideLocalKey({
      url,
      env: shared(env),
      dataDir,
      everyScope,
      logger,
      cleanup,
    });
    const known = definitions.map(
      ({ service }) => plan.known.find((entry) => entry.service === service) ?? { service },
    );
    async function setBackends(backendUrls: readonly string[]): Promise<void> {
      const PORT = `${plan.gatewayPort || (gateway ? new URL(gateway.url).port : 0)}`;
      const BACKEND_URLS = [env.BACKEND_URLS?.trim(), ...backendUrls].filter(Boolean).join();
      await gateway?.stop();
      const options = { env: { ...shared(env), PORT, BACKEND_URLS }, pages: plan.pages, logger };
      gateway = await startGateway(known, options);
      urls.gateway = gateway.url;
    }
    await setBackends((await plan.backends?.start({ settingsFor, takenNames })) ?? []);
    return { urls, keyFile, setBackends, stop: cleanup.run };
  });
}

/** PGHOST and similar variables in a developer's shell must not apply to the embedded database. */
function withoutLibpqVariables(env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(env).filter(([name]) => !name.startsWith("PG")));
}

/**
 * Returns the services' TLS settings. A certificate without a CA file is assumed to be the gateway's
 * public one, which is not valid for 127.0.0.1. The services then listen on loopback only, without
 * TLS. If a CA file is set too, every port uses TLS.
 */
function forServices(env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const has = (name: string): boolean => Boolean(env[name]?.trim());
  if (has("TLS_CLIENT_CA_FILE") && !has("BACKEND_CERT_FILE")) {
    throw new StartupError(
      "with TLS_CLIENT_CA_FILE, up needs BACKEND_CERT_FILE and BACKEND_KEY_FILE to reach its services",
    );
  }
  if (!has("TLS_CERT_FILE") || has("BACKEND_CA_FILE") || has("TLS_CLIENT_CA_FILE")) return env;
  return { ...env, HOST: "127.0.0.1", TLS_CERT_FILE: undefined, TLS_KEY_FILE: undefined };
}

/** Two services of one name would share a migration history, or the setting that finds them. */
export function refuseDuplicateNames(namesAndUrlSettings: readonly string[]): void {
  const names = ["gateway", ...namesAndUrlSettings];
  const duplicate = names.find((name, index) => names.indexOf(name) !== index);
  if (duplicate !== undefined)
    throw new StartupError(`two services go by ${duplicate}; rename one`);
}
