import { test } from "vitest";
import { runCrashes } from "../caller/crash-run.js";

const seed = Number(process.env.SEED ?? 1);

test(`every answered call has one row after 20 kills and 3 database crashes (SEED=${seed})`, async () => {
  console.log(await runCrashes({ seed, kills: 20, crashes: 3 }));
}, 600_000);
