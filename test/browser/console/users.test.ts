import { describe, expect, test } from "vitest";
import {
  button,
  checkLooks,
  executablePath,
  MARKUP,
  PHONE,
  sees,
  useConsole,
} from "../../console/harness.js";

describe.skipIf(executablePath === undefined)("the console's users", () => {
  const world = useConsole();
  const openUsers = (options) => world.open({ url: `${world.url}/console/#users`, ...options });

  test("creates, finds, edits and deletes a user by keyboard, with markup as text", async () => {
    await world.createUser("helene", "Hélène Boucher");
    const page = await openUsers();
    const type = async (...texts) => {
      for (const text of texts) {
        await page.keyboard.insertText(text);
        await page.keyboard.press("Tab");
      }
    };
    await button(page, "New user").press("Enter");
    await page.locator("dialog input:focus").waitFor();
    await type("ada", "helene@example.com", MARKUP);
    await page.keyboard.press("Enter");
    await sees(page, "Email is taken.");
    await page.getByLabel("Email").fill("ada@example.com");
    await page.keyboard.press("Enter");
    await page.getByRole("cell", { name: MARKUP, exact: true }).waitFor();
    expect(await page.locator("main img, main b").count()).toBe(0);
    await checkLooks(page, "users");

    await page.getByLabel("Search users").fill("boucher HELENE");
    await button(page, "Edit ada").waitFor({ state: "detached" });
    await button(page, "Edit helene").press("Enter");
    await page.getByLabel("Full name").fill("");
    await page.keyboard.press("Enter");
    await sees(page, "Nobody matches");
    await page.getByLabel("Search users").fill("");
    await button(page, "Edit ada").press("Enter");
    await button(page, "Delete…").press("Enter");
    await button(page, "Delete").press("Enter");
    await sees(page, "Deleted ada.");
    expect((await world.api("users")).json.users).toMatchObject([
      { username: "helene", full_name: "" },
    ]);
  });

  test("shows a concurrent change, and overwrites nothing unasked", async () => {
    const { id } = await world.createUser("grace", "Grace Murray");
    const patch = (body) => world.api(`users/${id}`, { method: "PATCH", body });
    const stored = async () => (await world.api(`users/${id}`)).json;
    const page = await openUsers({ viewport: PHONE });
    await button(page, "Edit grace").click();
    await page.getByLabel("Full name").fill("Grace Hopper");
    await patch({ full_name: "Grace B. Murray", email: "hopper@example.com" });
    // The list behind the editor follows the feed, which must not renew the editor's etag.
    await sees(page.locator("table"), "Grace B. Murray");
    await button(page, "Save").click();
    await sees(page.getByRole("alert"), "Grace Murray → Grace B. Murray");
    expect((await stored()).full_name).toBe("Grace B. Murray");
    await checkLooks(page, "conflict-phone");
    await button(page, "Save my changes").click();
    await sees(page, "Saved grace.");
    expect(await stored()).toMatchObject({
      full_name: "Grace Hopper",
      email: "hopper@example.com",
    });

    await sees(page.locator("table"), "Grace Hopper");
    await button(page, "Edit grace").click();
    await patch({ username: "admiral" });
    await button(page, "Delete…").click();
    await button(page, "Delete").click();
    await sees(page.getByRole("alert"), "grace → admiral");
    await sees(page.getByRole("alert"), "so it was not deleted");
    expect(await page.getByRole("alert").textContent()).not.toContain("Save again");
    expect((await world.api(`users/${id}`, { method: "DELETE" })).status).toBe(204);
    await page.getByLabel("Full name").fill("Amazing Grace");
    await button(page, "Save my changes").click();
    await sees(page, "Someone else has deleted this user.");
  });
});
