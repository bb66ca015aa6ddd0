import { cpSync, mkdirSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { basename, join } from "node:path";
import { json } from "node:stream/consumers";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { twotier } from "../cli/command.js";
import { startUp } from "../local/stack.js";
import { CHECKOUT, run, shellEnv, start } from "../support/commands.js";
import { type Ask, ask, startHttpServer } from "../support/http.js";
import { freePort, scratchFolder, spawnCli } from "../support/process.js";
import { untilHealthy } from "../support/services.js";
import { findTool } from "../support/tools.js";
import { eventually } from "../support/wait.js";

const executablePath = findTool("chromium");
const clone = scratchFolder();
const cwd = join(clone, "examples/uptime");
const MARKUP = '<img src=x onerror="document.title=1">';
const currentMinute = () => Math.floor(Date.now() / 60_000);

// The example installs into its own folder, so it runs in a stand-in for a clone.
beforeAll(() => {
  mkdirSync(cwd, { recursive: true });
  for (const name of ["bin", "dist", "package.json", "scripts"])
    symlinkSync(join(CHECKOUT, name), join(clone, name));
  cpSync(join(CHECKOUT, "examples/uptime"), cwd, {
    recursive: true,
    filter: (path) => !/^(node_modules|dist|gen|\.twotier|\.env)$/.test(basename(path)),
  });
  cpSync(join(cwd, ".env.example"), join(cwd, ".env"));
});
afterAll(() => rmSync(clone, { recursive: true, force: true }));

test("the example installs, and passes its own tests", async () => {
  const { stdout } = await run("npm", ["test"], { cwd, env: { ...shellEnv, NO_COLOR: "1" } });
  expect(stdout).toMatch(/Tests +\d+ passed/);
});

/** A site whose /shop can be taken down, and a webhook that fails its first request. */
async function startSite() {
  const site = { isShopUp: false, visits: [], alerts: [] };
  const { url, stop } = await startHttpServer(async (request, response) => {
    if (request.url === "/webhook") {
      if (site.alerts.push(await json(request)) === 1) response.statusCode = 500;
    } else {
      site.visits.push(request.url);
      if (request.url === "/shop" && !site.isShopUp) return request.socket.destroy();
    }
    response.end();
  });
  onTestFinished(stop);
  return Object.assign(site, { url });
}

/** Runs `npm run dev`, and a second replica of `monitors` as a deployment would. */
async function startUptime(WEBHOOK_URL: string) {
  const alertsPort = await freePort();
  const command = ["npm", "run", "dev", "--", `--service-port=alerts=${alertsPort}`];
  const env = { ...shellEnv, WEBHOOK_URL };
  const dev = await startUp({ command, cwd, env, dataDir: ".twotier" });
  const PORT = `${await freePort()}`;
  const replica = spawnCli(["serve", join(cwd, "dist/monitors")], {
    PORT,
    DATABASE_URL: twotier(cwd, "db", "url").trim(),
    USER_SERVICE_URL: dev.user,
    CALLER_SERVICE_URL: dev.caller,
    ALERT_SERVICE_URL: `http://127.0.0.1:${alertsPort}`,
  });
  onTestFinished(async () => void (await replica.stop()));
  const url = `http://127.0.0.1:${PORT}`;
  await untilHealthy({ url });

  function person(sub: string, scopes: string) {
    const flags = ["--sub", sub, "--scopes", scopes, "--claim", `email=${sub}@example.com`];
    const token = twotier(cwd, "token", ...flags).trim();
    const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
    const send = (path: string, options?: Ask) => ask(dev.gateway, path, { ...options, headers });
    return { token, send, list: async () => (await send("/api/v1/monitors")).json.monitors };
  }
  return { gateway: dev.gateway, replica: url, person };
}

/** Runs the page's server as `npm run web` does, and opens the page. */
async function openPage(gateway: string) {
  const port = await freePort();
  const script = JSON.parse(readFileSync(join(cwd, "package.json"), "utf8")).scripts.web;
  const [program, ...args] = `${script} --host 127.0.0.1 --port ${port}`.split(" ");
  const env = { ...shellEnv, VITE_GATEWAY_URL: gateway };
  const server = start(join(cwd, "node_modules/.bin", program), args, { cwd, env });
  onTestFinished(async () => void (await server.stop()));
  const url = `http://127.0.0.1:${port}`;
  await eventually(() => ask(url, "/"));

  const browser = await chromium.launch({
    executablePath,
    args: ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  });
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  await page.goto(url);
  return {
    async show(token: string) {
      await page.getByLabel("Token").fill(token);
      await page.getByRole("button").click();
    },
    cells: () => page.getByRole("cell").allTextContents(),
    message: () => page.getByRole("status").textContent(),
  };
}

test("on real services with two replicas, monitors are checked, reported, shown and deleted", async () => {
  const firstMinute = currentMinute();
  const site = await startSite();
  const { gateway, replica, person } = await startUptime(`${site.url}/webhook`);
  const [ada, bo] = [person("ada", "users:self"), person("bo", "users:self")];
  const admin = person("root", "monitors:admin");
  const create = (who, name: string, path: string) =>
    who.send("/api/v1/monitors", { body: { name, url: site.url + path } });

  expect((await create(ada, "Shop", "/shop")).json).toMatchObject({ reason: "USER_NOT_FOUND" });
  await ada.send("/api/v1/users/me", { body: { username: "ada" } });
  await bo.send("/api/v1/users/me", { body: { username: "bo" } });
  const { json: shop } = await create(ada, "Shop", "/shop");
  const { json: blog } = await create(bo, "Blog", "/blog");

  const update = { body: { monitor: { id: blog.id, name: MARKUP }, updateMask: "name" } };
  expect((await ada.send("/monitors.v1.MonitorService/UpdateMonitor", update)).status).toBe(404);
  expect((await bo.send("/monitors.v1.MonitorService/UpdateMonitor", update)).status).toBe(200);
  expect((await bo.send(`/api/v1/monitors/${shop.id}`, { method: "DELETE" })).status).toBe(404);

  // This waits for the schedule's next tick, and then for the retry of the alert.
  await expect.poll(() => site.alerts, { timeout: 120_000 }).toHaveLength(2);
  const down = { monitor_id: shop.id, name: "Shop", is_up: false, detail: "TARGET_UNREACHABLE" };
  expect(site.alerts).toMatchObject([down, site.alerts[0]]);
  await expect.poll(bo.list).toMatchObject([{ id: blog.id, status: "STATUS_UP" }]);
  const visits = site.visits.filter((path) => path === "/blog");
  expect(visits.length).toBeLessThanOrEqual(currentMinute() - firstMinute);

  site.isShopUp = true;
  const check = { body: { id: shop.id }, headers: { "content-type": "application/json" } };
  await ask(replica, "/monitors.v1.MonitorService/Check", check);
  await expect.poll(() => site.alerts.slice(2)).toMatchObject([{ is_up: true }]);

  if (executablePath !== undefined) {
    const page = await openPage(gateway);
    const row = (name: string, url: string) => [name, url, "up", "HTTP 200", expect.any(String)];
    await page.show(ada.token);
    await expect.poll(page.cells).toEqual(row("Shop", shop.url));
    await page.show(admin.token);
    await expect.poll(page.cells).toEqual([...row(MARKUP, blog.url), ...row("Shop", shop.url)]);
    await page.show("not-a-token");
    await expect.poll(page.cells).toEqual([]);
    expect(await page.message()).not.toBe("");
  }

  await bo.send("/api/v1/users/me", { method: "DELETE" });
  await expect.poll(admin.list).toMatchObject([{ id: shop.id }]);
});
