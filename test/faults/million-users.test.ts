import { test } from "vitest";
import { expectFlatCosts } from "../services/user/plans.js";

test("reads touch as many pages at 1,000,000 users as at 100,000", {
  timeout: 600_000,
}, async () => {
  console.table(await expectFlatCosts(100_000, 1_000_000));
});
