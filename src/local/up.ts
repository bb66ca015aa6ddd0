import { type KnownService, startGateway } from "../gateway/start-gateway.js";
import { withCleanup } from "../kit/app/cleanup.js";
import type { ServiceDefinition } from "../kit/app/define-service.js";
import { appSettings } from "../kit/app/settings.js";
import type { AppOptions, RunningApp } from "../kit/app/start-app.js";
import { startService } from "../kit/app/start-service.js";
import { StartupError } from "../kit/core/errors.js";
import { readSettings } from "../kit/core/settings.js";
import { isLoopbackHost } from "../kit/http/origin.js";
import { urlSettingOf } from "../kit/remote/settings.js";
import type { Page } from "../kit/rest/tier.js";
import { provideLocalKey } from "./local-key.js";
import { startEmbeddedPostgres } from "./postgres/server.js";

export interface StackPlan {
  readonly services: readonly { definition: ServiceDefinition; port: number }[];
  /** What the gateway is told of some of the services, beyond their protos. */
  readonly known: readonly KnownService[];
  /** More pages for the gateway. */
  readonly pages?: readonly Page[];
  readonly gatewayPort: number;
  /** The embedded database's port. Default: any free one. */
  readonly databasePort?: number;
  /** Services that run in processes of their own. */
  readonly backends?: Backends;
  /** What to store as the local key's scopes. */
  readonly everyScope?: readonly string[];
}

/** The gateway learns these services through BACKEND_URLS, as it does in production. */
export interface Backends {
  /** Gives their URLs. It is called once the database and the stack's own services are up. */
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
  /** By service name, and `gateway`. */
  readonly urls: Readonly<Record<string, string>>;
  readonly keyFile: string;
  /** Restarts the gateway on the same port, since it reads BACKEND_URLS only at its start. */
  setBackends(urls: readonly string[]): Promise<void>;
  stop(): Promise<void>;
}

/** The loopback ranges, if HOST is one of them: only this machine's own users can reach it then. */
export function loopbackRanges(env: NodeJS.ProcessEnv): string | undefined {
  return isLoopbackHost(readSettings(appSettings, env).HOST) ? "127.0.0.0/8,::1/128" : undefined;
}

/** Services and their gateway in one process, on an embedded PostgreSQL unless DATABASE_URL is set. */
export function startStack(plan: StackPlan, { env, logger }: AppOptions): Promise<RunningStack> {
  return withCleanup(async (cleanup) => {
    const definitions = plan.services.map(({ definition }) => definition);
    const takenNames = definitions.flatMap(({ name, service }) => [name, urlSettingOf(service)]);
    refuseTwins(takenNames);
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
      // The services serve on until the gateway has finished what it sent them.
      const gatewayStopped = Promise.resolve(gateway?.stop()).finally(plan.backends?.stop);
      await Promise.all(services.map((service) => service.stop(gatewayStopped)));
    });

    const urls: Record<string, string> = {};
    const neighbours = new Map<string, string | undefined>(
      definitions.map(({ service }) => [service.typeName, undefined]),
    );
    for (const { definition, port } of plan.services) {
      const options = { env: { ...settingsFor(env), PORT: `${port}` }, logger, neighbours };
      const running = await startService(definition, options);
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

/** PGHOST and its like in a developer's shell must not lead away from the embedded database. */
function withoutLibpqVariables(env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(env).filter(([name]) => !name.startsWith("PG")));
}

/**
 * A certificate alone is taken to be the gateway's public one, which does not name 127.0.0.1. The
 * services then listen on loopback only, in cleartext. With a CA of one's own, every port has TLS.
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
export function refuseTwins(namesAndUrlSettings: readonly string[]): void {
  const names = ["gateway", ...namesAndUrlSettings];
  const twin = names.find((name, index) => names.indexOf(name) !== index);
  if (twin !== undefined) throw new StartupError(`two services go by ${twin}; rename one`);
}
