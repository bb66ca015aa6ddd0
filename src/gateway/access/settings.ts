import { cidrs, oneOf, type SettingType, url, wholeNumber } from "../../kit/core/setting-types.js";

const anyRedisUrl = url("redis", "rediss");
const redisUrl: SettingType<string> = {
  takes: `${anyRedisUrl.takes}, with its password percent-encoded`,
  parse(text) {
    try {
      // ioredis decodes the user name and the password, and throws on a bare `%`.
      const { username, password } = new URL(text);
      decodeURIComponent(`${username}:${password}`);
      return anyRedisUrl.parse(text);
    } catch {
      return undefined;
    }
  },
};

export const accessSettings = {
  RATE_LIMIT_PER_MINUTE: { type: wholeNumber(0, 2 ** 31 - 1), default: "6000" },
  REDIS_URL: { type: redisUrl },
  TRUSTED_PROXIES: { type: cidrs },
  INTERNAL_CIDRS: { type: cidrs },
  METRICS_CIDRS: { type: cidrs },
  PUBLIC_RPC: { type: oneOf("true", "false"), default: "false" },
  KEYS_MAX_STALE_MS: { type: wholeNumber(0, 2 ** 31 - 1), default: "5000" },
} as const;
