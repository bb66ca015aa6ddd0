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
  /** What to store as the local key's scopes. */
  readonly everyScope?: readonly string[];
}

export interface RunningStack {
  /** By service name, and `gateway`. */
  readonly urls: Readonly<Record<string, string>>;
  readonly keyFile: string;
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
    refuseTwins(definitions);
    const { DATA_DIR: dataDir, DATABASE_URL } = readSettings(appSettings, env);
    const startEmbedded = async (): Promise<string> => {
      const postgres = await startEmbeddedPostgres({ dataDir, logger });
      cleanup.add(() => postgres.stop());
      return postgres.url;
    };
    const url = DATABASE_URL ?? (await startEmbedded());
    const shared: NodeJS.ProcessEnv = {
      ...(DATABASE_URL === undefined ? withoutLibpqVariables(env) : env),
      DATABASE_URL: url,
      OTEL_SERVICE_NAME: undefined,
      OTEL_RESOURCE_ATTRIBUTES: undefined,
      INTERNAL_CIDRS: env.INTERNAL_CIDRS?.trim() || loopbackRanges(env),
    };

    const services: RunningApp[] = [];
    let gateway: RunningApp | undefined;
    cleanup.add(async () => {
      // The services serve on until the gateway has finished what it sent them.
      const gatewayStopped = gateway?.stop();
      await Promise.all(services.map((service) => service.stop(gatewayStopped)));
    });

    const urls: Record<string, string> = {};
    const neighbours = new Map<string, string | undefined>(
      definitions.map(({ service }) => [service.typeName, undefined]),
    );
    for (const { definition, port } of plan.services) {
      const options = { env: { ...forServices(shared), PORT: `${port}` }, logger, neighbours };
      const running = await startService(definition, options);
      services.push(running);
      neighbours.set(definition.service.typeName, running.url);
      urls[definition.name] = running.url;
      shared[urlSettingOf(definition.service)] = running.url;
    }

    const { everyScope } = plan;
    const keyFile = await provideLocalKey({
      url,
      env: shared,
      dataDir,
      everyScope,
      logger,
      cleanup,
    });
    const known = definitions.map(
      ({ service }) => plan.known.find((entry) => entry.service === service) ?? { service },
    );
    gateway = await startGateway(known, {
      env: { ...shared, PORT: `${plan.gatewayPort}` },
      pages: plan.pages,
      logger,
    });
    return { urls: { ...urls, gateway: gateway.url }, keyFile, stop: cleanup.run };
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
function refuseTwins(definitions: readonly ServiceDefinition[]): void {
  const names = [
    "gateway",
    ...definitions.flatMap(({ name, service }) => [name, urlSettingOf(service)]),
  ];
  const twin = names.find((name, index) => names.indexOf(name) !== index);
  if (twin !== undefined) throw new StartupError(`two services go by ${twin}; rename one`);
}
