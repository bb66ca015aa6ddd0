import { cidrs, text, url, wholeNumber } from "../../kit/core/setting-types.js";

export const accessSettings = {
  RATE_LIMIT_PER_MINUTE: { type: wholeNumber(0, 2 ** 31 - 1), default: "6000" },
  REDIS_URL: { type: url("redis", "rediss") },
  TRUSTED_PROXIES: { type: cidrs },
  INTERNAL_CIDRS: { type: cidrs },
  JWT_JWKS_URL: { type: url("http", "https") },
  JWT_ISSUER: { type: text("the tokens' iss claim") },
  JWT_AUDIENCE: { type: text("the tokens' aud claim") },
} as const;
