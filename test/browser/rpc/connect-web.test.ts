import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { buildSync } from "esbuild";
import { type Browser, chromium } from "playwright-core";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { CHECKOUT, run } from "../../support/commands.js";
import { ask, startHttpServer } from "../../support/http.js";
import { type Issuer, startIssuer } from "../../support/issuer.js";
import { scratchFolder } from "../../support/process.js";
import {
  createKey,
  type Stack,
  startApp,
  startStack,
  untilHealthy,
} from "../../support/services.js";
import { findTool } from "../../support/tools.js";
import { eventually } from "../../support/wait.js";

const executablePath = findTool("chromium");
const project = scratchFolder();
let issuer: Issuer;
let stack: Stack;
let notes: Awaited<ReturnType<typeof startApp>>;
let gateway: typeof notes;

/** Makes a project from the code blocks of the authorization guide, and compiles it. */
async function buildGuide() {
  const guide = readFileSync("docs/guides/authorization.md", "utf8");
  const blocks = guide.matchAll(/`((?:proto|migrations|src)\/[\w/.]+)`.*?```\w+\n(.*?)```/gs);
  for (const [, path, code] of blocks) {
    mkdirSync(dirname(join(project, path)), { recursive: true });
    writeFileSync(join(project, path), code);
  }
  writeFileSync(join(project, "package.json"), '{ "type": "module" }');
  writeFileSync(join(project, "tsconfig.json"), readFileSync("templates/service/tsconfig.json"));
  mkdirSync(join(project, "node_modules"));
  symlinkSync(CHECKOUT, join(project, "node_modules/twotier"));
  for (const scope of ["@bufbuild", "@connectrpc", "@types"])
    symlinkSync(join(CHECKOUT, "node_modules", scope), join(project, "node_modules", scope));
  await run(process.execPath, [join(CHECKOUT, "bin/twotier.js"), "generate"], { cwd: project });
  await run(join(CHECKOUT, "node_modules/.bin/tsc"), [], { cwd: project });
  return (await import(join(project, "dist/service.js"))).default;
}

beforeAll(async () => {
  issuer = await startIssuer();
  stack = await startStack(issuer.env);
  notes = await startApp(await buildGuide(), stack.gatewayEnv);
  const env = { ...stack.gatewayEnv, BACKEND_URLS: notes.url, PUBLIC_RPC: "true" };
  gateway = await startApp("gateway", env);
  await untilHealthy(notes, gateway);
  await eventually(async () => (await ask(gateway.url, "/v1/notes")).status === 401);
});
afterAll(async () => {
  await Promise.all([gateway.stop(), notes.stop(), issuer.stop()]);
  await stack.stop();
  rmSync(project, { recursive: true });
});

const tokenOf = (sub: string, scope = "users:self") =>
  issuer.sign({ sub, scope, preferred_username: sub, email: `${sub}@example.com` });
const send = (token: string, path: string, body?: object) =>
  ask(gateway.url, path, { body, headers: { authorization: `Bearer ${token}` } });

/** Signs up, and returns a token of the same person that has no scope. */
async function signUp(sub: string) {
  const { json } = await send(await tokenOf(sub), "/api/v1/users/me", {});
  return { id: json.id, token: await tokenOf(sub, "") };
}

test("in the guide's service, people see only their own notes and an admin sees all", async () => {
  const [ada, bo] = [await signUp("ada"), await signUp("bo")];
  const { json: adas } = await send(ada.token, "/v1/notes", { text: "Ada's" });
  const { json: bos } = await send(bo.token, "/v1/notes", { text: "Bo's", owner_id: ada.id });
  expect([adas.owner_id, bos.owner_id]).toEqual([ada.id, bo.id]);

  const admin = await tokenOf("root", "notes:admin");
  const listOf = async (token: string) => (await send(token, "/v1/notes")).json.notes;
  expect([await listOf(ada.token), await listOf(bo.token)]).toEqual([[adas], [bos]]);
  expect(await listOf(admin)).toEqual([bos, adas]);
  const plainKey = await createKey(stack.database.url, { scopes: ["users:read"] });
  const readers = [ada.token, bo.token, await tokenOf("stranger"), plainKey, admin, stack.key];
  const replies = await Promise.all(readers.map((token) => send(token, `/v1/notes/${adas.id}`)));
  expect(replies.map(({ status }) => status)).toEqual([200, 404, 404, 403, 200, 200]);
  expect((await ask(notes.url, "/v1/notes")).status).toBe(401);
});

describe.skipIf(executablePath === undefined)("in Chromium, a page of another origin", () => {
  let browser: Browser;
  let site: Awaited<ReturnType<typeof startHttpServer>>;
  beforeAll(async () => {
    site = await startHttpServer((_request, response) =>
      response.setHeader("content-type", "text/html").end("<title>An app</title>"),
    );
    const args = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
    browser = await chromium.launch({ executablePath, args });
  });
  afterAll(() => Promise.all([browser.close(), site.stop()]));

  async function openPage(script: string) {
    const page = await browser.newPage();
    await page.goto(site.url);
    const bundle = buildSync({
      entryPoints: [script],
      bundle: true,
      write: false,
      globalName: "app",
    });
    await page.addScriptTag({ content: bundle.outputFiles[0].text });
    return page;
  }

  test("runs the guide's connect-web client", async () => {
    const page = await openPage(join(project, "src/web.ts"));
    const args = [gateway.url, (await signUp("cy")).token, "from a page"];
    expect(await page.evaluate(`app.addNote(...${JSON.stringify(args)})`)).toEqual(["from a page"]);
  });

  test.each(["connect", "grpcWeb"])(
    "signs up over %s, and reads a stream until its key is revoked",
    async (protocol) => {
      const page = await openPage(join(CHECKOUT, "test/browser/rpc/page.js"));
      const key = await createKey(stack.database.url, { name: protocol });
      const args = [protocol, gateway.url, await tokenOf(protocol), key];
      const result = await page.evaluateHandle(`app.signUpAndFollow(...${JSON.stringify(args)})`);
      expect(await result.evaluate(({ seen }) => seen)).toEqual({
        anonymous: "Unauthenticated NO_CREDENTIAL",
        beforeSignUp: "NotFound USER_NOT_FOUND",
        me: "Zoë",
        everyone: "PermissionDenied MISSING_SCOPE",
        rateLimit: "1000000",
        event: "CREATED",
      });

      await stack.database.query("UPDATE api_keys SET revoked_at = now() WHERE name = $1", [
        protocol,
      ]);
      const end = await result.evaluate(({ endOfFeed }) => endOfFeed());
      expect(end).toBe("Unauthenticated INVALID_CREDENTIAL");
    },
  );
});
