import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Database, Logger, Workers } from "../../kit/index.js";
import type { CallerApi } from "./domain/api.js";
import { createCallExternal } from "./domain/call-external.js";
import { createHistoryApi } from "./domain/history.js";
import { createHostAllowList } from "./domain/host-policy.js";
import type { CallerTracing } from "./domain/ports.js";
import type { CallerStats, JournalStats } from "./domain/stats.js";
import type { Journal } from "./journal/journal.js";
import { openWorkerJournal } from "./journal/worker-journals.js";
import { createAddressGuard } from "./outbound/address-guard.js";
import { createFetcher } from "./outbound/fetcher.js";
import { createSystemResolver, type Resolver } from "./outbound/resolver.js";
import { readTrustedCertificates } from "./outbound/trust.js";
import type { CallerSettings } from "./settings.js";
import { createCallHistory } from "./store/history.js";
import { createCallInserter } from "./store/insert.js";
import { startCallRetention } from "./store/retention.js";

export interface CallerOptions {
  readonly settings: CallerSettings;
  readonly dataDir: string;
  readonly workers: Workers;
  readonly logger: Logger;
  /** If this is undefined, calls are not stored. Close the database after the caller. */
  readonly database: Database | undefined;
  /** Default: the hosts file, then the system's DNS servers. */
  readonly resolver?: Resolver;
  /** Where the proxy and CA variables are read. Default: `process.env`. */
  readonly env?: NodeJS.ProcessEnv;
  readonly tracing?: CallerTracing;
}

export interface Caller {
  readonly api: CallerApi;
  stats(): CallerStats;
  /** The number of replies with ambiguous framing since the process started. */
  doubtfulReplies(): number;
  /** Waits for calls in flight, then stores pending rows for up to 5 s. */
  close(): Promise<void>;
}

const NO_JOURNAL: JournalStats = {
  backlogRecords: 0,
  backlogBytes: 0,
  oldestPendingSeconds: 0,
  droppedRecords: 0,
  setAsideRecords: 0,
};

/**
 * Builds the caller's API, without a server. Throws a StartupError if another process has locked
 * its journal.
 */
export async function openCaller(options: CallerOptions): Promise<Caller> {
  const { settings, logger, database, tracing, workers } = options;

  let journal: Journal | undefined;
  let stopRetention: (() => void) | undefined;
  if (database !== undefined) {
    const insert = createCallInserter(database);
    journal = await openWorkerJournal(workers, {
      folder: resolve(options.dataDir, "journal"),
      maxBytes: settings.CALLER_JOURNAL_MAX_BYTES,
      insert: tracing?.traceInsert(insert) ?? insert,
      logger,
    });
    stopRetention = startCallRetention({ database, days: settings.CALLER_RETENTION_DAYS, logger });
  }

  const allowsHost = createHostAllowList(settings.CALLER_ALLOW_HOSTS);
  const systemResolver = createSystemResolver();
  const env = options.env ?? process.env;
  const outbound = createFetcher({
    timeoutMs: settings.CALLER_TIMEOUT_MS,
    maxBodyBytes: settings.CALLER_MAX_BODY_BYTES,
    allowsAddress: createAddressGuard(settings.CALLER_ALLOW_CIDRS ?? []),
    allowsHost,
    resolver: options.resolver ?? systemResolver.resolve,
    trusted: () => readTrustedCertificates(env, logger),
    env,
  });
  const calls = createCallExternal({
    fetcher: tracing?.traceFetcher(outbound.fetch) ?? outbound.fetch,
    record: journal?.record,
    allowsHost,
    hostRate: settings.CALLER_HOST_RATE,
    takeToken: workers.throttle(settings.CALLER_HOST_RATE),
    maxInFlight: workers.share(settings.CALLER_MAX_IN_FLIGHT),
    currentTraceParent: tracing && (() => tracing.currentTraceParent()),
  });

  return {
    api: {
      callExternal: calls.callExternal,
      ...createHistoryApi(database && createCallHistory(database)),
    },
    stats: () => ({ ...calls.stats(), ...(journal?.stats() ?? NO_JOURNAL) }),
    doubtfulReplies: outbound.doubtfulReplies,
    async close() {
      stopRetention?.();
      while (calls.stats().callsInFlight > 0) await sleep(10);
      outbound.close();
      systemResolver.close();
      await journal?.close();
    },
  };
}
