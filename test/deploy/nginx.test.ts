import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { ask, eventsOf } from "../support/http.js";
import { freePort, scratchFolder } from "../support/process.js";
import { type Stack, startApp, startStack } from "../support/services.js";
import { findTool } from "../support/tools.js";
import { eventually } from "../support/wait.js";

const nginx = findTool("nginx");
const browserPath = findTool("chromium");
const stops: (() => unknown)[] = [];
afterAll(async () => {
  for (const stop of stops.reverse()) await stop();
});

/** Runs a configuration that listens on port 80, on a free port and in a folder of its own. */
async function startNginx(configuration: string) {
  const [folder, port] = [scratchFolder(), await freePort()];
  const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (name) => `${name}_temp_path ${name};`,
  );
  const file = join(folder, "nginx.conf");
  writeFileSync(
    file,
    configuration
      .replace("listen 80;", `listen 127.0.0.1:${port};`)
      .replace("http {", `http { access_log off; ${paths.join(" ")}`),
  );
  const user = process.getuid() === 0 ? `user ${userInfo().username};` : "";
  const flags = ["-p", folder, "-c", file, "-g", `daemon off; pid nginx.pid; ${user}`];
  const child = spawn(nginx, flags, { stdio: ["ignore", "ignore", "inherit"] });
  const exited = once(child, "exit");
  stops.push(async () => {
    child.kill();
    await exited;
    rmSync(folder, { recursive: true });
  });
  const url = `http://127.0.0.1:${port}`;
  await eventually(async () => (await fetch(`${url}/tt/health`)).ok);
  return url;
}

let stack: Stack;
let users = 0;
const newUser = () => ({ username: `u${++users}`, email: `u${users}@x`, full_name: "Ann Lee" });
const hostOf = ({ url }: { url: string }) => new URL(url).host;

async function expectDocsToRender(url: string) {
  const browser = await chromium.launch({ executablePath: browserPath });
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  const failed: string[] = [];
  page.on("response", (reply) => reply.ok() || failed.push(reply.url()));
  for (const path of ["/tt/docs", "/tt/docs/"]) {
    await page.goto(url + path);
    await page.locator('[data-path="/api/v1/users"]').first().waitFor({ timeout: 120_000 });
  }
  expect(failed.filter((address) => !address.endsWith("favicon.ico"))).toEqual([]);
}

beforeAll(async () => {
  stack = await startStack();
  stops.push(stack.stop);
});

describe.skipIf(!nginx)("deploy/nginx.conf", () => {
  let url: string;
  let env: Record<string, string>;
  let gateways: Awaited<ReturnType<typeof startApp>>[];
  const send = (path: string, init: RequestInit = {}) =>
    fetch(new URL(path, url), { ...init, headers: { ...stack.auth, ...init.headers } });
  const create = () =>
    send("/tt/api/v1/users", { method: "POST", body: JSON.stringify(newUser()) });

  beforeAll(async () => {
    env = { ...stack.gatewayEnv, TRUSTED_PROXIES: "127.0.0.1", INTERNAL_CIDRS: "127.0.0.2" };
    gateways = [await startApp("gateway", env), await startApp("gateway", env)];
    stops.push(...gateways.map(({ stop }) => stop));
    url = await startNginx(
      readFileSync("deploy/nginx.conf", "utf8")
        .replace("127.0.0.1:8000", hostOf(gateways[0]))
        .replace("127.0.0.1:8001", hostOf(gateways[1])),
    );
  });

  test("keeps the prefix in Location, Link and the pages, whatever the client claims", async () => {
    await create();
    const location = (await create()).headers.get("location");
    expect(location).toMatch(/^\/tt\/api\/v1\/users\/usr_/);
    expect((await send(location)).status).toBe(200);

    const headers = { "x-forwarded-prefix": "/mine" };
    const link = (await send("/tt/api/v1/users?page_size=1", { headers })).headers.get("link");
    expect((await (await send(/<(.*)>/.exec(link)[1])).json()).users).toHaveLength(1);
    expect((await (await send("/tt/openapi.json")).json()).servers).toEqual([{ url: "/tt" }]);
    expect(await (await send("/tt")).text()).toContain(`${url}/tt/api/v1/users`);
  });

  test("compresses, and the weakened ETag still serves as a condition", async () => {
    const path = (await create()).headers.get("location");
    const read = await send(path);
    const etag = read.headers.get("etag");
    expect([read.headers.get("content-encoding"), etag.slice(0, 2)]).toEqual(["gzip", "W/"]);
    expect((await send(path, { headers: { "if-none-match": etag } })).status).toBe(304);
    const patch = (name: string) =>
      send(path, {
        method: "PATCH",
        headers: { "if-match": etag },
        body: `{"full_name":"${name}"}`,
      });
    expect([(await patch("Bo")).status, (await patch("Cy")).status]).toEqual([200, 412]);

    const script = await ask(url, "/tt/docs/start.js", { headers: { "accept-encoding": "gzip" } });
    expect(gunzipSync(script.bytes).toString()).toContain("openapi.json");
  });

  test("passes each event on as it comes", async () => {
    const events = eventsOf(await send("/tt/api/v1/users/events"));
    await events.next();
    const { id } = await (await create()).json();
    for await (const { data } of events) if (data.user_id === id) return;
    expect.unreachable("the stream ended");
  });

  test("leaves escapes, long URLs and the limit on bodies to the gateway", async () => {
    expect((await (await send("/tt/api/v1/users%2Fbatch")).json()).reason).toBe("ROUTE_NOT_FOUND");
    const ids = Array.from({ length: 1000 }, (_, n) => `usr_${1_000_000 + n}`).join("%2C");
    const batch = await (await send(`/tt/api/v1/users/batch?ids=${ids}`)).json();
    expect(batch.missing_ids).toHaveLength(1000);
    const body = JSON.stringify({ username: "x".repeat(1_100_000) });
    const refused = await send("/tt/api/v1/users", { method: "POST", body });
    expect([refused.status, await refused.json()]).toMatchObject([
      413,
      { reason: expect.any(String) },
    ]);
  });

  test.skipIf(process.platform !== "linux")("tells who is internal", async () => {
    const headers = { "x-forwarded-for": "127.0.0.2" };
    expect((await ask(url, "/tt/metrics", { localAddress: "127.0.0.2" })).status).toBe(200);
    expect((await ask(url, "/tt/metrics", { localAddress: "127.0.0.3", headers })).status).toBe(
      403,
    );
  });

  test.skipIf(!browserPath)("shows /docs", () => expectDocsToRender(url));

  test("fails no request while the gateways restart in turn", async () => {
    for (const [index, gateway] of gateways.entries()) {
      await gateway.stop();
      for (let n = 0; n < 4; n++) expect((await create()).status).toBe(201);
      gateways[index] = await startApp("gateway", { ...env, PORT: new URL(gateway.url).port });
      stops.push(gateways[index].stop);
    }
  });

  test("goes on with one gateway", async () => {
    await gateways[0].stop();
    for (let n = 0; n < 4; n++) expect((await send("/tt/api/v1/users")).status).toBe(200);
  });
});

describe.skipIf(!nginx)("a bare proxy_pass, from an internal address", () => {
  let url: string;
  beforeAll(async () => {
    const location = `location /tt/ { proxy_pass ${stack.gateway.url}/; }`;
    url = await startNginx(`events {} http { server { listen 80; ${location} } }`);
  });

  test("opens neither RPC nor /metrics, and serves REST", async () => {
    const rpc = { body: {}, headers: { "content-type": "application/json" } };
    for (const [path, options] of [
      ["/metrics", {}],
      ["/user.v1.UserService/ListUsers", rpc],
      ["/rpc/user.v1.UserService/ListUsers", rpc],
    ] as const) {
      expect((await ask(stack.gateway.url, path, options)).status).toBe(200);
      expect((await ask(url, `/tt${path}`, options)).status).toBe(403);
    }
    expect((await ask(url, "/tt/api/v1/users", { headers: stack.auth })).status).toBe(200);
  });

  test.skipIf(!browserPath)("shows /docs", () => expectDocsToRender(url));
});
