import { readFileSync } from "node:fs";
import { request } from "node:http";
import { gunzipSync } from "node:zlib";
import { describe, expect, onTestFinished, test } from "vitest";
import {
  button,
  checkLooks,
  executablePath,
  fetchUrl,
  sees,
  signIn,
  useConsole,
} from "../../console/harness.js";
import { startUp, testFolder } from "../../local/stack.js";
import { ask, startHttpServer } from "../../support/http.js";
import { createKey } from "../../support/services.js";

describe.skipIf(executablePath === undefined)("the console, deployed", () => {
  const world = useConsole();
  const keyWith = (options) => createKey(world.stack.database.url, options);

  test("opens at the address in up's banner, with the key that it names", async () => {
    const up = await startUp({ dataDir: testFolder() });
    const [, url, keyFile] = /console is at (\S+) .* cat (\S+)\)/.exec(up.output.stdout);
    const page = await world.open({ url, key: readFileSync(keyFile, "utf8").trim() });
    await sees(page, "No calls in this time range");
  });

  test("is under 100 kB, compressed and cached, with a strict policy", async () => {
    const index = await ask(world.url, "/console");
    expect(index.headers["content-security-policy"]).toMatch(/^default-src 'none'/);
    expect(index.headers["content-security-policy"]).not.toMatch(/unsafe|\*|data:|https?:/);
    const paths = [...index.text.matchAll(/(?:src|href)="(.*?)"/g)].map(([, path]) => `/${path}`);
    expect(paths).toHaveLength(3);
    let size = index.bytes.length;
    for (const path of paths) {
      const get = (headers) => ask(world.url, path, { headers });
      const { bytes, headers } = await get({ "accept-encoding": "br, gzip" });
      size += bytes.length;
      expect(`${gunzipSync(bytes)}`).toBe((await get({ "accept-encoding": "gzip;q=0" })).text);
      expect((await get({ "if-none-match": headers.etag })).status).toBe(304);
    }
    expect(size).toBeLessThan(100_000);
  });

  test("refuses a wrong key, keeps a good one in its tab, and changes no data", async () => {
    const page = await world.open({ key: "wrong" });
    await page.getByRole("alert").waitFor();
    await checkLooks(page, "sign-in");
    await signIn(page, ` Bearer ${world.stack.key} `);
    await sees(page, "No calls in this time range");
    await page.reload();
    await sees(page, "No calls to show");
    await checkLooks(page, "empty");
    await page.getByRole("link", { name: "Users" }).click();
    await sees(page, "No users yet");
    await button(page, "Sign out").click();
    await page.getByLabel("API key or token").waitFor();
    expect(await page.evaluate("sessionStorage.length + localStorage.length")).toBe(0);
    expect(await world.sql("SELECT 1 FROM call_logs UNION SELECT 1 FROM users")).toEqual([]);
  });

  test("offers only what a key may do, and ends with the key", async () => {
    await world.createUser("alan");
    const page = await world.open({
      key: await keyWith({ name: "reader", scopes: ["users:read"] }),
    });
    await sees(page, "alan@example.com");
    await sees(page, "users:write");
    expect(await page.locator("main button").count()).toBe(0);
    await page.getByRole("link", { name: "Calls" }).click();
    await sees(page, "This key cannot read calls");
    expect(await page.locator("main button, main input").count()).toBe(0);
    await page.getByRole("link", { name: "Users" }).click();
    await sees(page, "Live");
    await world.sql("UPDATE api_keys SET revoked_at = now() WHERE name = 'reader'");
    await page.getByLabel("API key or token").waitFor();
  });

  test("sends nothing more once the key is over its rate limit", async () => {
    const page = await world.open({ key: await keyWith({ rateLimit: 4 }) });
    await sees(page, "Could not load the overview");
    await sees(page, "Could not load the history");
    let sent = 0;
    page.on("request", () => sent++);
    await fetchUrl(page, world.url);
    await sees(page.getByRole("region", { name: "Make a call" }), "over its rate limit");
    expect(sent).toBe(0);
  });

  test("works under a prefix that the gateway is not told of, and through an outage", async () => {
    let gate = Promise.resolve(true);
    const replies = new Set();
    const strays = [];
    const proxy = await startHttpServer(async (incoming, reply) => {
      const { method, headers, url } = incoming;
      replies.add(reply);
      if (!url.startsWith("/a/b/")) strays.push(url);
      if (!(await gate)) return void reply.writeHead(502).end("<h1>Bad Gateway</h1>");
      const onward = request(world.url + url.slice("/a/b".length), { method, headers }, (answer) =>
        answer.on("error", () => {}).pipe(reply.writeHead(answer.statusCode, answer.headers)),
      );
      incoming.pipe(onward.on("error", () => {}));
      reply.on("close", () => onward.destroy());
    });
    onTestFinished(() => proxy.stop());
    const page = await world.open({ url: `${proxy.url}/a/b/console/` });
    await sees(page, "History");
    await page.goto(`${proxy.url}/a/b/console#users`);
    await sees(page, "Live");

    gate = Promise.resolve(false);
    for (const reply of replies) reply.destroy();
    await sees(page, "Reconnecting");
    await world.createUser("emmy", "Emmy Noether");
    gate = Promise.resolve(true);
    await sees(page, "Emmy Noether");

    let settle = (_) => {};
    gate = new Promise((resolve) => {
      settle = resolve;
    });
    await page.getByRole("link", { name: "Calls" }).click();
    await sees(page, "Loading the overview");
    await checkLooks(page, "loading");
    settle(false);
    await sees(page.getByRole("region", { name: "Overview" }), "status 502");
    await sees(page, "Could not load the history");
    await checkLooks(page, "error");
    gate = Promise.resolve(true);
    await button(page, "Try again").first().click();
    await page.getByText("Could not load the overview").waitFor({ state: "detached" });
    await page.getByText("Loading the overview").waitFor({ state: "detached" });
    expect(await page.getByRole("alert").count()).toBe(1);
    expect(strays).toEqual([]);
  });
});
