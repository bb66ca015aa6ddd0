import { defineConfig } from "vitest/config";

// Tests talk to their own servers on loopback, whatever the shell has set.
for (const name of Object.keys(process.env)) {
  if (/^((https?|all|no|grpc)_proxy|otel_.*|pg[a-z_]+|database_url|redis_url)$/i.test(name)) {
    delete process.env[name];
  }
}

/** The tests that `npm run test:slow` runs. Most need other programs, or install packages. */
export const SLOW_FOLDERS = "test/{browser,compatibility,deploy,interop,package,slow}";

/** What the three suites share. The limits only end a test that hangs; none measures speed. */
export const shared = {
  globalSetup: ["test/support/global-setup.ts"],
  testTimeout: 60_000,
  hookTimeout: 120_000,
  teardownTimeout: 60_000,
  expect: { poll: { timeout: 20_000, interval: 50 } },
};

export default defineConfig({
  test: {
    ...shared,
    include: ["test/**/*.test.ts"],
    exclude: ["test/faults/**", `${SLOW_FOLDERS}/**`, "test/compose/**"],
    // Tests mostly wait for other processes, so three files keep two cores busy.
    maxWorkers: 3,
  },
});
