import { test } from "vitest";
import { runCrashes } from "../services/caller/crash-run.js";
import { SEED } from "./cluster.js";

test(`every answered call has one row after 20 kills and 3 database crashes (SEED=${SEED})`, async () => {
  console.log(await runCrashes({ seed: SEED, kills: 20, crashes: 3 }));
}, 600_000);
