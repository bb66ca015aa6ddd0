import { test } from "vitest";
import { expectFlatCosts } from "./plans.js";

test("reads use their indexes and touch no more pages in a larger table", async () => {
  await expectFlatCosts(20_000, 60_000);
});
