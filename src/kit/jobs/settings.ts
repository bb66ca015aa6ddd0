import { wholeNumber } from "../core/setting-types.js";

export const jobSettings = {
  JOB_CONCURRENCY: { type: wholeNumber(1, 1000), default: "10" },
} as const;
