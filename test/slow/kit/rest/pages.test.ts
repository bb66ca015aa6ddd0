import { join } from "node:path";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { ask } from "../../../support/http.js";
import { type Stack, startStack } from "../../../support/services.js";
import { findTool } from "../../../support/tools.js";

const executablePath = findTool("chromium");
let stack: Stack;
beforeAll(async () => {
  stack = await startStack();
});
afterAll(() => stack.stop());

test("the index lists a port's own routes and methods, and no text of the client", async () => {
  const { text, headers } = await ask(stack.caller.url, "/", { headers: { host: "<script>;rm" } });
  expect(headers["content-type"]).toContain("text/html");
  expect(text).toMatch(/\/api\/v1\/calls.*caller\.v1\.CallerService\/CallExternal/s);
  expect(text).not.toMatch(/users|script|;rm/);
});

test.skipIf(executablePath === undefined)(
  "in a browser, /docs on the gateway creates a user with a key, and says how to read the feed",
  async () => {
    const browser = await chromium.launch({
      executablePath,
      args: [
        "--disable-gpu",
        "--disable-quic",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
      ],
    });
    onTestFinished(() => browser.close());
    const page = await browser.newPage({ viewport: { width: 1100, height: 900 } });
    const problems: string[] = [];
    page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
    page.on("pageerror", (error) => problems.push(error.message));
    page.on(
      "request",
      (request) =>
        !/^(data:|http:\/\/127\.0\.0\.1)/.test(request.url()) && problems.push(request.url()),
    );
    const { SCREENSHOT_DIR } = process.env;
    const capture = (name: string) =>
      SCREENSHOT_DIR && page.screenshot({ path: join(SCREENSHOT_DIR, name), fullPage: true });

    await page.goto(stack.gateway.url);
    await capture("index.png");
    await page.getByRole("link", { name: "Try the API" }).click();
    await page.getByRole("button", { name: "Authorize", exact: true }).click();
    await page.locator(".auth-container input").fill(stack.key);
    await page.locator(".auth-btn-wrapper .authorize").click();
    await page.locator(".auth-btn-wrapper .btn-done").click();
    await page.getByText("Create a user", { exact: true }).click();
    await page.getByRole("button", { name: "Execute" }).click();
    expect(await page.locator(".live-responses-table tbody .response-col_status").innerText()).toBe(
      "201",
    );
    await capture("docs.png");

    const feed = page.locator(".opblock", { hasText: "/api/v1/users/events" });
    await feed.getByText("Follow changes as Server-Sent Events").click();
    await feed.getByRole("button", { name: "Execute" }).click();
    expect(await feed.locator(".live-responses-table").innerText()).toContain("curl -N");

    expect((await ask(stack.user.url, "/api/v1/users/usr_1")).json.username).toBe("ada");
    expect(problems).toEqual([]);
  },
);
