import { isLoopbackHost } from "../http/origin.js";
import { startEmbeddedPostgres } from "../postgres/embedded/server.js";
import type { AppOptions, RunningApp } from "./app.js";
import { startCaller } from "./caller.js";
import { withCleanup } from "./cleanup.js";
import { startGateway } from "./gateway.js";
import { provideLocalKey } from "./local-key.js";
import type { Settings } from "./settings.js";
import { startUser } from "./user.js";

const LOOPBACK = ["127.0.0.0/8", "::1/128"];

export interface Ports {
  readonly user: number;
  readonly caller: number;
  readonly gateway: number;
}

export interface RunningStack {
  readonly urls: Record<keyof Ports, string>;
  readonly keyFile: string;
  /** Whether the caller may fetch loopback addresses although no setting says so. */
  readonly allowsLoopback: boolean;
  stop(): Promise<void>;
}

/** User, caller and gateway in one process, on an embedded PostgreSQL unless DATABASE_URL is set. */
export function startStack({ settings, logger }: AppOptions, ports: Ports): Promise<RunningStack> {
  return withCleanup(async (cleanup) => {
    const startEmbedded = async (): Promise<string> => {
      const postgres = await startEmbeddedPostgres({ dataDir: settings.DATA_DIR, logger });
      cleanup.add(() => postgres.stop());
      return postgres.url;
    };
    const url = settings.DATABASE_URL ?? (await startEmbedded());

    // Bound to loopback, only this machine's own users can reach it, and they want to try it.
    const local = isLoopbackHost(settings.HOST) ? LOOPBACK : undefined;
    const shared: Settings = {
      ...settings,
      DATABASE_URL: url,
      OTEL_SERVICE_NAME: undefined,
      CALLER_ALLOW_CIDRS: settings.CALLER_ALLOW_CIDRS ?? local,
      INTERNAL_CIDRS: settings.INTERNAL_CIDRS ?? local,
    };
    const started: { services: RunningApp[]; gateway?: RunningApp } = { services: [] };
    cleanup.add(async () => {
      // The services serve on until the gateway has finished what it sent them.
      const gatewayStopped = started.gateway?.stop();
      await Promise.all(started.services.map((service) => service.stop(gatewayStopped)));
    });

    const user = await startUser({ settings: { ...shared, PORT: ports.user }, logger });
    started.services.push(user);
    const caller = await startCaller({ settings: { ...shared, PORT: ports.caller }, logger });
    started.services.push(caller);
    const keyFile = await provideLocalKey({ url, dataDir: settings.DATA_DIR, logger, cleanup });
    const backends = { USER_SERVICE_URL: user.url, CALLER_SERVICE_URL: caller.url };
    started.gateway = await startGateway({
      settings: { ...shared, ...backends, PORT: ports.gateway },
      logger,
    });

    return {
      urls: { user: user.url, caller: caller.url, gateway: started.gateway.url },
      keyFile,
      allowsLoopback: local !== undefined && settings.CALLER_ALLOW_CIDRS === undefined,
      stop: cleanup.run,
    };
  });
}
