import { defineConfig } from "vitest/config";
import { SLOW_FOLDERS, shared } from "./vitest.config.js";

export default defineConfig({
  test: {
    ...shared,
    include: [`${SLOW_FOLDERS}/**/*.test.ts`],
    fileParallelism: false,
    testTimeout: 300_000,
    hookTimeout: 300_000,
  },
});
