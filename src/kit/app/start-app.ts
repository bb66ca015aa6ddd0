import type { FastifyInstance } from "fastify";
import type pino from "pino";
import { readSettings } from "../core/settings.js";
import type { ServiceDatabase } from "../postgres/service-database.js";
import { timeoutSettings } from "../remote/settings.js";
import { createFastify } from "../rest/fastify.js";
import { metricsPage, probePages } from "../rest/probes.js";
import { type Authorize, createRestTier, type Page, type RestTier } from "../rest/tier.js";
import type { RpcTier } from "../rpc/tier.js";
import { REPLY_LIMIT_MS } from "../server/in-flight.js";
import { type ServerOptions, startServer } from "../server/server.js";
import { openPortTls } from "../server/tls.js";
import { startTelemetry, type Telemetry } from "../telemetry/telemetry.js";
import { ofAllWorkers } from "../workers/metrics.js";
import { onlyWorker, type WorkerLink } from "../workers/workers.js";
import { type Cleanup, withCleanup } from "./cleanup.js";
import { appSettings, type Settings } from "./settings.js";

export interface AppOptions {
  /** The environment from which settings are read. */
  readonly env: NodeJS.ProcessEnv;
  readonly logger: pino.Logger;
  /** Set in a process that is one of several workers. */
  readonly workers?: WorkerLink;
}

export interface RunningApp {
  readonly url: string;
  /**
   * Fails the readiness probe at once, and keeps serving until `after` has settled. Then waits for
   * open requests and closes.
   */
  stop(after?: Promise<unknown>): Promise<void>;
}

/** What `startApp` passes to the function that sets up a service or the gateway. */
export interface Wiring extends Telemetry {
  readonly env: NodeJS.ProcessEnv;
  readonly settings: Settings;
  readonly fastify: FastifyInstance;
  readonly workers: WorkerLink;
  readonly cleanup: Cleanup;
}

/** What that function returns. */
export interface Parts {
  /**
   * Adds the app's services to the REST tier, and returns the RPC tier. The port opens afterwards.
   */
  serve(rest: RestTier, isReady: () => Promise<boolean>): RpcTier | Promise<RpcTier>;
  readonly database: ServiceDatabase | undefined;
  /** Whether the app's dependencies are healthy enough for it to serve requests. */
  readonly canServe: () => Promise<boolean>;
  /** Only the gateway has one. */
  readonly authorize?: Authorize;
  readonly pages?: readonly Page[];
  readonly headers?: ServerOptions["headers"];
}

/**
 * Starts what services and the gateway have in common: telemetry, REST and RPC on one port, health
 * probes and graceful shutdown.
 */
export function startApp(
  name: string,
  defaultPort: number,
  { env, logger, workers = onlyWorker }: AppOptions,
  wire: (wiring: Wiring) => Promise<Parts>,
): Promise<RunningApp> {
  return withCleanup(async (cleanup) => {
    const settings = readSettings(appSettings, env);
    const telemetry = await startTelemetry(name, logger, settings);
    cleanup.add(() => telemetry.tracing?.close());
    const tls = await openPortTls(settings, telemetry.logger);
    cleanup.add(() => tls?.close());
    const fastify = createFastify(telemetry.logger);
    const parts = await wire({ ...telemetry, env, settings, fastify, workers, cleanup });
    cleanup.add(() => fastify.close());

    let stopping = false;
    const isReady = async (): Promise<boolean> => !stopping && parts.canServe();
    const secured = parts.authorize !== undefined;
    const rest = await createRestTier({
      title: `twotier ${name}`,
      fastify,
      jsonNames: settings.REST_JSON_NAMES,
      authorize: parts.authorize,
      pages: [
        ...probePages({ isReady, isDatabaseHealthy: async () => parts.database?.ping() ?? true }),
        metricsPage(ofAllWorkers(telemetry.metrics, workers)),
        ...(parts.pages ?? []),
      ],
    });
    const rpc = await parts.serve(rest, isReady);

    await workers.allStarted?.();
    const server = await startServer({
      host: settings.HOST,
      port: settings.PORT ?? defaultPort,
      tls,
      chooseTier: (request, path) => (rpc.claims(request, path) ? rpc : rest),
      cors: {
        origins: settings.CORS_ORIGINS ?? (secured ? ["*"] : undefined),
        refuseOthers: !secured,
      },
      headers: parts.headers,
      maxInFlight: workers.share(settings.MAX_IN_FLIGHT),
      maxBodyBytes: settings.MAX_BODY_BYTES,
      replyLimitMs: secured ? gatewayReplyLimit(env) : undefined,
      observer: telemetry.observer,
    });
    telemetry.logger.info({ url: server.boundUrl }, "listening");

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

/**
 * The gateway's own time limit is longer than that of its calls, so that a client gets the back
 * end's timeout error.
 */
function gatewayReplyLimit(env: NodeJS.ProcessEnv): number {
  const { BACKEND_TIMEOUT_MS = 0 } = readSettings(timeoutSettings, env);
  return Math.max(REPLY_LIMIT_MS, BACKEND_TIMEOUT_MS + 2000);
}
