import { cidrs, url, wholeNumber } from "../../kit/core/setting-types.js";

export const accessSettings = {
  RATE_LIMIT_PER_MINUTE: { type: wholeNumber(0, 2 ** 31 - 1), default: "6000" },
  REDIS_URL: { type: url("redis", "rediss") },
  TRUSTED_PROXIES: { type: cidrs },
  INTERNAL_CIDRS: { type: cidrs },
  METRICS_CIDRS: { type: cidrs },
  KEYS_MAX_STALE_MS: { type: wholeNumber(0, 2 ** 31 - 1), default: "5000" },
} as const;
