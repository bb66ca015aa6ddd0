import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { buildSync } from "esbuild";
import { type Browser, chromium, type Page } from "playwright-core";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { ask, startHttpServer } from "../../support/http.js";
import { type Stack, startStack, untilHealthy } from "../../support/services.js";
import { startTcpProxy, type TcpProxy } from "../../support/tcp-proxy.js";
import { findTool } from "../../support/tools.js";
import { eventually } from "../../support/wait.js";

const run = promisify(execFile);
const beside = (name: string) => fileURLToPath(new URL(name, import.meta.url));
const executablePath = findTool("chromium");
// Debian's modules are for Debian's Python, which need not be the first on the path.
const PYTHON = "/usr/bin/python3";
const hasGrpcio = await run(PYTHON, ["-c", "import grpc, google.protobuf"]).then(
  () => true,
  (error) => {
    if (process.env.REQUIRE_TOOLS) throw error;
    return false;
  },
);

let site: Awaited<ReturnType<typeof startHttpServer>>;
let database: TcpProxy;
let stack: Stack;
beforeAll(async () => {
  site = await startHttpServer((_request, response) =>
    response.setHeader("content-type", "text/html").end("<title>An app</title>"),
  );
  stack = await startStack({ CORS_ORIGINS: site.url }, async (url) => {
    database = await startTcpProxy(url);
    return database.url;
  });
});
afterAll(async () => {
  await stack.stop();
  await Promise.all([database.close(), site.stop()]);
});

const createUser = async (username: string) =>
  (
    await ask(stack.user.url, "/api/v1/users", {
      body: { username, email: `${username}@a.example` },
    })
  ).json;

test.skipIf(!hasGrpcio).each(["user", "gateway"] as const)(
  "Python's grpcio, with reflection alone, uses the %s port",
  async (app) => {
    const args = [beside("grpcio-scenario.py"), new URL(stack[app].url).host, `py-${app}`];
    const { stdout } = await run(PYTHON, args, { env: {} });
    expect(JSON.parse(stdout)).toEqual({
      fetched: ["Zoë", "py-request"],
      event_is_for_user: true,
      missing: ["NOT_FOUND", "user not found", true],
      unknown: "UNIMPLEMENTED",
      cancelled: "CANCELLED",
    });
  },
);

describe.skipIf(executablePath === undefined)("in Chromium, a page", () => {
  let browser: Browser;
  let page: Page;
  beforeAll(async () => {
    const args = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
    browser = await chromium.launch({ executablePath, args });
    page = await browser.newPage();
    await page.goto(site.url);
    const entryPoints = [beside("browser-scenarios.js")];
    const bundle = buildSync({ entryPoints, bundle: true, write: false, globalName: "scenarios" });
    await page.addScriptTag({ content: bundle.outputFiles[0].text });
  });
  afterAll(() => browser.close());
  const scenario = (name: string, ...args: unknown[]) =>
    page.evaluate(`scenarios.${name}(...${JSON.stringify(args)})`);

  const GRPC_WEB_OUTCOME = {
    fetched: "Zoë",
    eventIsForUser: true,
    missing: [5, "user not found"],
    badToken: 3,
    unknown: 12,
  };

  test("calls and streams with the official grpc-web client, in its text form", async () => {
    expect(await scenario("grpcWeb", stack.user.url, "web-user")).toEqual(GRPC_WEB_OUTCOME);
  });

  test("does the same through the gateway, from the gateway's own origin", async () => {
    // A page of another origin is never internal.
    const own = await browser.newPage();
    await own.route("**/app", (route) => route.fulfill({ contentType: "text/html", body: "" }));
    await own.goto(`${stack.gateway.url}/app`);
    await own.unrouteAll();
    await own.addScriptTag({ content: await page.locator("script").textContent() });
    expect(await own.evaluate('scenarios.grpcWeb("/rpc", "web-gateway")')).toEqual(
      GRPC_WEB_OUTCOME,
    );
  });

  test("fetches with credentials", async () => {
    const url = `${stack.user.url}/api/v1/users`;
    const status = await page.evaluate(
      async (url) => (await fetch(url, { credentials: "include", headers: { "x-a": "b" } })).status,
      url,
    );
    expect(status).toBe(200);
  });

  test("reads the feed at the gateway with fetch and a key", async () => {
    await scenario("followWithFetch", stack.gateway.url, stack.key);
    const events = () => page.evaluate("scenarios.fetched");
    await eventually(async () => (await events()).length > 0);
    const { id } = await createUser("fetched");
    await eventually(async () => (await events()).some(({ user_id }) => user_id === id));
  });

  test("follows the feed with an EventSource that connects while the database is away", async () => {
    const isRefused = ({ route, reason }) =>
      route === "/api/v1/users/events" && reason === "DATABASE_UNAVAILABLE";
    await database.refuse();
    await scenario("followWithEventSource", stack.user.url);
    await eventually(() => stack.user.logs.some(isRefused));
    await database.recover();
    await untilHealthy(stack.user);

    const seen = () => page.evaluate("scenarios.seen");
    await eventually(async () => (await seen()).includes("checkpoint"));
    const { id } = await createUser("resumed");
    await eventually(async () => (await seen()).includes(id));
  });
});
