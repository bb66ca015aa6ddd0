import { describe, expect, test } from "vitest";
import { executablePath, MARKUP, sees, useConsole } from "./harness.js";

// A browser on a busy machine is slow. test/browser/console/ has the full tests.
describe.skipIf(executablePath === undefined)("the console", { timeout: 180_000 }, () => {
  const world = useConsole();

  test("signs in, and shows calls and users, with markup as text", async () => {
    await world.createUser("ada", MARKUP);
    const page = await world.open();
    await sees(page, "No calls in this time range");
    await page.getByRole("link", { name: "Users" }).click();
    await page.getByRole("cell", { name: MARKUP, exact: true }).waitFor();
    expect(await page.locator("main img, main b").count()).toBe(0);
  });
});
