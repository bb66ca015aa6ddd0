import type pino from "pino";
import { sendReply, type Tier } from "../http/exchange.js";
import type { ServiceDatabase } from "../postgres/service-database.js";
import { docsPages } from "../rest/docs/pages.js";
import { probePages } from "../rest/probes.js";
import { type Authorize, createRestTier, type RestBinding } from "../rest/tier.js";
import type { RpcTier } from "../rpc/tier.js";
import { type ServerOptions, startServer } from "../server/server.js";
import { startTelemetry, type Telemetry } from "../telemetry/telemetry.js";
import { type Cleanup, withCleanup } from "./cleanup.js";
import type { Settings } from "./settings.js";

export interface AppOptions {
  readonly settings: Settings;
  readonly logger: pino.Logger;
}

export interface RunningApp {
  readonly url: string;
  /** Turns not ready at once, serves until `after` has settled, finishes what is open and closes. */
  stop(after?: Promise<unknown>): Promise<void>;
}

/** What an app's wiring gets to work with. */
export interface Wiring extends Telemetry {
  readonly settings: Settings;
  readonly cleanup: Cleanup;
}

/** What an app's wiring gives back. */
export interface Parts {
  readonly rest: readonly RestBinding[];
  readonly createRpc: (isReady: () => Promise<boolean>, rest: Tier) => RpcTier;
  readonly database: ServiceDatabase | undefined;
  /** Whether what it depends on lets it serve. */
  readonly canServe: () => Promise<boolean>;
  /** Only the gateway has one. */
  readonly authorize?: Authorize;
  readonly headers?: ServerOptions["headers"];
}

/** What user, caller and gateway have in common: telemetry, both tiers on one port, probes, shutdown. */
export function startApp(
  name: string,
  defaultPort: number,
  { settings, logger }: AppOptions,
  wire: (wiring: Wiring) => Promise<Parts>,
): Promise<RunningApp> {
  return withCleanup(async (cleanup) => {
    const isTraced =
      (settings.OTEL_EXPORTER_OTLP_ENDPOINT ?? settings.OTEL_EXPORTER_OTLP_TRACES_ENDPOINT) !==
      undefined;
    const telemetry = await startTelemetry(settings.OTEL_SERVICE_NAME ?? name, logger, isTraced);
    cleanup.add(() => telemetry.tracing?.close());
    const parts = await wire({ ...telemetry, settings, cleanup });

    let stopping = false;
    const isReady = async (): Promise<boolean> => !stopping && parts.canServe();
    const secured = parts.authorize !== undefined;
    const { metrics } = telemetry;
    const rest = await createRestTier({
      bindings: parts.rest,
      authorize: parts.authorize,
      pages: [
        ...probePages({ isReady, isDatabaseHealthy: async () => parts.database?.ping() ?? true }),
        ...docsPages({
          title: `twotier ${name}`,
          routes: parts.rest.flatMap(({ routes }) => routes),
          secured,
        }),
        {
          path: "/metrics",
          access: "internal",
          handle: async (exchange) =>
            sendReply(
              exchange,
              200,
              { "content-type": metrics.contentType },
              await metrics.render(),
            ),
        },
      ],
    });
    const rpc = parts.createRpc(isReady, rest);

    const server = await startServer({
      host: settings.HOST,
      port: settings.PORT ?? defaultPort,
      chooseTier: (request, path) => (rpc.claims(request, path) ? rpc : rest),
      cors: {
        origins: settings.CORS_ORIGINS ?? (secured ? ["*"] : undefined),
        refuseOthers: !secured,
      },
      headers: parts.headers,
      maxInFlight: settings.MAX_IN_FLIGHT,
      observer: telemetry.observer,
    });
    telemetry.logger.info({ url: server.url }, "listening");

    return {
      url: server.url,
      async stop(after) {
        stopping = true;
        await server.stop(settings.SHUTDOWN_DELAY_MS, after);
        await cleanup.run();
      },
    };
  });
}
