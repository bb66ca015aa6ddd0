import { test } from "vitest";
import { runCrashes } from "../../../services/caller/crash-run.js";

test("every answered call has one row after 3 kills and a database crash", async () => {
  await runCrashes({ seed: 1, kills: 3, crashes: 1 });
}, 180_000);
