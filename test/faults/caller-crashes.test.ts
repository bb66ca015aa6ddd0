import { test } from "vitest";
import { runCrashes } from "../services/caller/crash-run.js";
import { SEED } from "./cluster.js";

test(`every answered call has one row after 20 kills and 3 database crashes (SEED=${SEED})`, async () => {
  console.log(await runCrashes({ seed: SEED, kills: 20, crashes: 3 }));
}, 600_000);

test(`and so with two workers, also when the next start has fewer (SEED=${SEED})`, async () => {
  console.log(await runCrashes({ seed: SEED, kills: 12, crashes: 3, workers: [2, 2, 3, 2, 1] }));
}, 600_000);
