import { readdirSync, readFileSync } from "node:fs";
import { defineConfig } from "vitest/config";

// Tests talk to their own servers on loopback, whatever the shell has set.
for (const name of Object.keys(process.env)) {
  if (/^((https?|all|no|grpc)_proxy|otel_.*|pg[a-z_]+|database_url|redis_url)$/i.test(name)) {
    delete process.env[name];
  }
}

/** The tests that `npm run test:slow` runs. Most need other programs, or install packages. */
export const SLOW_FOLDERS = "test/{browser,compatibility,deploy,interop,package,slow}";

/** These limits only end a test that hangs; none measures speed. */
const limits = {
  testTimeout: 60_000,
  hookTimeout: 120_000,
  expect: { poll: { timeout: 20_000, interval: 50 } },
};

/** What the three suites share. */
export const shared = {
  ...limits,
  globalSetup: ["test/support/global-setup.ts"],
  teardownTimeout: 60_000,
};

// Importing the source takes longer than most files' tests, so files share worker processes. A file
// gets a process of its own if it measures memory or changes something global: modules, the
// environment, the clock, the OpenTelemetry provider, or the database of `twotier/testing`.
const NEEDS_OWN_PROCESS =
  /memoryGrowthDuring|vi\.(mock|doMock|resetModules|stub|useFakeTimers)|OTEL_|src\/testing/;

const isolatedFiles = readdirSync(new URL("test", import.meta.url), { recursive: true })
  .map((name) => `test/${name}`)
  .filter((file) => file.endsWith(".test.ts"))
  .filter((file) => NEEDS_OWN_PROCESS.test(readFileSync(new URL(file, import.meta.url), "utf8")));

const otherSuites = ["test/faults/**", `${SLOW_FOLDERS}/**`, "test/compose/**"];

export default defineConfig({
  test: {
    ...shared,
    // Tests mostly wait for other processes, so three files keep two cores busy.
    maxWorkers: 3,
    projects: [
      { test: { ...limits, name: "isolated", include: isolatedFiles, exclude: otherSuites } },
      {
        test: {
          ...limits,
          name: "shared",
          include: ["test/**/*.test.ts"],
          exclude: [...otherSuites, ...isolatedFiles],
          isolate: false,
        },
      },
    ],
  },
});
