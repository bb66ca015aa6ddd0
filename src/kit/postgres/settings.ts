import { url, wholeNumber } from "../core/setting-types.js";

export const databaseSettings = {
  DATABASE_URL: { type: url("postgres", "postgresql") },
  DATABASE_POOL_SIZE: { type: wholeNumber(1, 1000), default: "10" },
} as const;
