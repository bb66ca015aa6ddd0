import { isIP } from "node:net";
import { RateLimiterRedis } from "rate-limiter-flexible";
import { stripBrackets } from "../../common/addresses.js";
import { causeOf } from "../../kit/core/errors.js";
import type { Logger } from "../../kit/core/logger.js";
import { type Count, createMinuteCounter, MINUTE } from "../../kit/core/minute-counter.js";

const REDIS_TIMEOUT_MS = 500;
const REDIS_RETRY_MS = 1000;
const REDIS_SILENCE_MS = 2000;
// Redis returns these errors after a failover has made it a replica or has isolated it.
const NO_LONGER_PRIMARY = /\b(READONLY|MASTERDOWN|NOREPLICAS)\b/;
// A node of a Redis Cluster answers this for a key that another node holds.
const CLUSTER_REDIRECT = /^MOVED \d+ /;

/** Counts requests by name, in windows of a minute that begin with a name's first request. */
export interface RequestCounter {
  count(name: string): Promise<Count>;
  /** Whether replicas share the counts right now. */
  isShared(): boolean;
  close(): void;
}

/**
 * Opens a counter that uses Redis if there is a URL. `countOwn` keeps this replica's own count,
 * which its workers share, and which is used while Redis is down.
 */
export async function openRequestCounter(
  redisUrl: string | undefined,
  logger: Logger,
  countOwn: RequestCounter["count"] = createMinuteCounter(),
): Promise<RequestCounter> {
  if (redisUrl === undefined) return { count: countOwn, isShared: () => false, close: () => {} };

  const { Redis } = await import("ioredis");
  const redis = new Redis(redisUrl, {
    lazyConnect: true,
    enableOfflineQueue: false,
    // The ready check would delay the start while Redis loads its data, and it needs permission to
    // run INFO.
    enableReadyCheck: false,
    maxRetriesPerRequest: 0,
    commandTimeout: REDIS_TIMEOUT_MS,
    connectTimeout: REDIS_SILENCE_MS,
    // After a failover, only a new connection reaches the server that now has the address.
    socketTimeout: REDIS_SILENCE_MS,
    reconnectOnError: (error) => NO_LONGER_PRIMARY.test(error.message),
    tls: tlsOptionsOf(redisUrl),
    retryStrategy: () => REDIS_RETRY_MS,
  });
  const shared = new RateLimiterRedis({ ...MINUTE, storeClient: redis, keyPrefix: "twotier:rate" });
  let failedAt: number | undefined;
  let isCluster = false;

  function noteFailure(error: unknown): void {
    if (isCluster) return;
    isCluster = error instanceof Error && CLUSTER_REDIRECT.test(error.message);
    if (isCluster)
      logger.warn(
        {},
        "REDIS_URL names a node of a Redis Cluster, which is not supported; this replica now limits on its own",
      );
    else if (failedAt === undefined)
      logger.warn(
        { cause: causeOf(error) },
        "Redis is unavailable; this replica now limits on its own",
      );
    failedAt = performance.now();
  }
  function noteSuccess(): void {
    // A cluster's node does accept the keys that it holds, but most counts are still not shared.
    if (isCluster) return;
    if (failedAt !== undefined) logger.info({}, "Redis is back; replicas share the limit again");
    failedAt = undefined;
  }
  redis.on("error", noteFailure);
  // A read-only Redis replica accepts connections too, so only a write shows that Redis is back.
  redis.on("ready", () => {
    // The address may belong to another server now.
    isCluster = false;
    shared.consume("connections").then(noteSuccess, noteFailure);
  });
  await redis.connect().catch(noteFailure);

  return {
    async count(name) {
      // Every request is also counted locally, so that a Redis outage does not reset the limits.
      const local = await countOwn(name);
      if (failedAt !== undefined) {
        if (isCluster || performance.now() - failedAt < REDIS_RETRY_MS) return local;
        // One request a second tries Redis again. The others use the local count without waiting.
        failedAt = performance.now();
      }
      try {
        const count = await shared.consume(name);
        noteSuccess();
        return count;
      } catch (error) {
        noteFailure(error);
        return local;
      }
    },
    isShared: () => failedAt === undefined,
    close: () => redis.disconnect(),
  };
}

/** Hosted Redis is often routed by the name in the TLS handshake, which ioredis does not send. */
function tlsOptionsOf(redisUrl: string): { servername: string } | undefined {
  if (!redisUrl.startsWith("rediss:") || !URL.canParse(redisUrl)) return undefined;
  const { hostname } = new URL(redisUrl);
  return isIP(stripBrackets(hostname)) !== 0 ? undefined : { servername: hostname };
}
