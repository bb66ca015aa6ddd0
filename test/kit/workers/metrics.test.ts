import { expect, test } from "vitest";
import { createMetrics } from "../../../src/kit/telemetry/metrics.js";
import { ofAllWorkers } from "../../../src/kit/workers/metrics.js";
import { onlyWorker } from "../../../src/kit/workers/workers.js";

test.each([
  ["nodejs_eventloop_lag_p99_seconds", [0.02, 0.4], 0.4],
  ["process_start_time_seconds", [2000, 1000], 1000],
])("%s of workers at %j is %d", async (name, readings, expected) => {
  const metrics = createMetrics();
  const own = (await metrics.registry.getMetricsAsJSON()).find((each) => each.name === name);
  const snapshots = readings.map((value) => [
    { ...own, type: own?.type, values: [{ labels: {}, value }] },
  ]);
  const all = ofAllWorkers(metrics, { ...onlyWorker, shareMetrics: () => async () => snapshots });
  expect((await all.render()).split("\n")).toContain(`${name} ${expected}`);
});
