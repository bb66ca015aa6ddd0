import { defineConfig } from "vitest/config";

// The first run pulls and builds images, which can take many minutes.
export default defineConfig({
  test: { include: ["test/compose/*.test.ts"], testTimeout: 600_000, hookTimeout: 1_200_000 },
});
