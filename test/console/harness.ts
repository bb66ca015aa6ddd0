import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";
import { builtInAtGateway } from "../../src/cli/services.js";
import { consolePages } from "../../src/console/pages.js";
import { startGateway } from "../../src/gateway/start-gateway.js";
import { ask } from "../support/http.js";
import { captureLogs, startStack, untilHealthy } from "../support/services.js";
import { findTool } from "../support/tools.js";

export const executablePath = findTool("chromium");
const AXE = readFileSync(createRequire(import.meta.url).resolve("axe-core/axe.min.js"), "utf8");
export const MARKUP = `<img src=x onerror="alert(1)"><b>x</b>`;
export const PHONE = { width: 360, height: 740 };

/** The services, a gateway with the console, and a browser, for the tests of one suite. */
export function useConsole() {
  const world = {
    /** Asks the REST API, as another client would. */
    api: (path, options = {}) =>
      ask(world.url, `/api/v1/${path}`, { headers: world.stack.auth, ...options }),

    sql: (text) => world.stack.database.query(text),
    async createUser(username, full_name = "") {
      const body = { username, email: `${username}@example.com`, full_name };
      return (await world.api("users", { body })).json;
    },

    /** A tab, signed in unless `key` is null. The test fails if the page does anything amiss. */
    async open({ key = world.stack.key, url = `${world.url}/console`, ...options } = {}) {
      const viewport = { width: 1200, height: 900 };
      const page = await world.browser.newPage({ viewport, timezoneId: "UTC", ...options });
      const problems = watchForProblems(page, new URL(url).origin);
      onTestFinished(async () => {
        await page.close();
        expect(problems).toEqual([]);
      });
      await page.goto(url);
      if (key !== null) await signIn(page, key);
      return page;
    },
  };
  beforeAll(async () => {
    world.stack = await startStack();
    const env = { ...world.stack.gatewayEnv, PORT: "0" };
    const options = { env, logger: captureLogs().logger, pages: consolePages };
    world.gateway = await startGateway(await builtInAtGateway(), options);
    world.url = world.gateway.url;
    await untilHealthy(world.gateway);
    world.browser = await chromium.launch({
      executablePath,
      args: [
        "--disable-gpu",
        "--disable-quic",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
      ],
    });
  });
  afterAll(async () => {
    await world.browser?.close();
    await world.gateway?.stop();
    await world.stack?.stop();
  });
  return world;
}

/** Script errors, breaches of the content policy, alerts, and requests to anywhere else. */
function watchForProblems(page, origin) {
  const problems = [];
  page.on("console", (message) => {
    // The browser logs each reply with an error status, and some of those are meant.
    const isStatus = message.text().startsWith("Failed to load resource");
    if (message.type() === "error" && !isStatus) problems.push(message.text());
  });
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("dialog", (dialog) => problems.push(dialog.message()) && dialog.dismiss());
  page.on("request", (sent) => sent.url().startsWith(`${origin}/`) || problems.push(sent.url()));
  return problems;
}

export async function signIn(page, key) {
  await page.getByLabel("API key or token").fill(key);
  await page.keyboard.press("Enter");
}

export async function fetchUrl(page, url) {
  await page.getByLabel("Try a URL").fill(url);
  await page.keyboard.press("Enter");
}

export const button = (page, name) => page.getByRole("button", { name, exact: true });
export const sees = (scope, text) =>
  scope.getByText(text).filter({ visible: true }).first().waitFor();

/** Runs axe in light and dark, and checks that nothing is wider than the window. */
export async function checkLooks(page, name) {
  await page.locator("[aria-busy=true]").first().waitFor({ state: "detached" });
  if (!(await page.evaluate("'axe' in window"))) await page.evaluate(AXE);
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    const { SCREENSHOT_DIR: folder } = process.env;
    const path = folder && join(folder, `console-${name}-${colorScheme}.png`);
    if (path) await page.screenshot({ path, fullPage: true });
    const { violations, passes } = await page.evaluate("axe.run({ preload: false })");
    const found = violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id}: ${html}`));
    expect(found, `${name}, ${colorScheme}`).toEqual([]);
    expect(passes.map(({ id }) => id)).toContain("color-contrast");
  }
  expect(await page.evaluate("document.documentElement.scrollWidth - innerWidth")).toBe(0);
}
