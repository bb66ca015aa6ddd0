import { type Browser, chromium } from "playwright-core";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { executablePath } from "../console/harness.js";
import { runLab } from "../kit/rest/lab.js";
import { startHttpServer } from "../support/http.js";
import { compileProto } from "../support/protos.js";

const rpc = (signature: string, path: string) => `rpc ${signature} {
  option (google.api.http) = { get: "${path}" }; option (twotier.v1.rest) = { access: ACCESS_PUBLIC };
}`;
const service = compileProto(`
  import "google/api/httpbody.proto";
  message File { string type = 1; string text = 2; }
  service LabService {
    ${rpc("Get(File) returns (google.api.HttpBody)", "/whole")}
    ${rpc("Download(File) returns (stream google.api.HttpBody)", "/streamed")}
  }`).getService("lab.v1.LabService");

const SCRIPT = "window.ran = true";
const TAKE_MARK = "window.ran && delete window.ran";
const HTML = `<html><script>${SCRIPT}</script>`;
const PAGES = [
  ["text/html", HTML],
  ["", HTML],
  ["unknown/unknown", HTML],
  ["text/plain,text/html", HTML],
  ["image/svg+xml", `<svg xmlns="http://www.w3.org/2000/svg"><script>${SCRIPT}</script></svg>`],
  ["application/xhtml+xml", `<script xmlns="http://www.w3.org/1999/xhtml">${SCRIPT}</script>`],
];
const SCRIPT_TYPES = [
  "text/javascript",
  "application/x-ecmascript",
  "TEXT/JScript",
  "text/plain;a=b,text/javascript",
  "",
];
const queryOf = (type: string, text: string) => `?${new URLSearchParams({ type, text })}`;

describe.skipIf(executablePath === undefined)("bytes from a back end", () => {
  const bodyOf = ({ type, text }) => ({ contentType: type, data: Buffer.from(text) });
  const lab = runLab(service, () => ({
    get: async (file) => bodyOf(file),
    async *download(file) {
      yield bodyOf(file);
    },
  }));
  let browser: Browser;
  beforeAll(async () => {
    const args = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
    browser = await chromium.launch({ executablePath, args });
  });
  afterAll(() => browser?.close());

  /** The content types with which a file ran, when it was opened or was loaded as a script. */
  async function typesThatRun(origin: string, path: string) {
    const context = await browser.newContext({ acceptDownloads: false });
    onTestFinished(() => context.close());
    const [home, tab] = [await context.newPage(), await context.newPage()];
    await home.goto(`${origin}/`);
    const ran = { pages: [], scripts: [] };
    for (const [type, text] of PAGES) {
      await tab.goto(`${origin}${path}${queryOf(type, text)}`).then(
        async () => (await tab.evaluate(TAKE_MARK)) && ran.pages.push(type),
        (error) => expect(error.message).toMatch(/Download is starting/),
      );
    }
    for (const type of SCRIPT_TYPES) {
      const url = `${path}${queryOf(type, SCRIPT)}`;
      await home.addScriptTag({ url }).catch(() => {});
      if (await home.evaluate(TAKE_MARK)) ran.scripts.push(type);
    }
    return ran;
  }

  test("would run, if a server sent them as they are", async () => {
    const server = await startHttpServer((request, response) => {
      const query = new URL(request.url, "http://x").searchParams;
      const type = query.get("type") ?? "text/html";
      response.writeHead(200, type ? { "content-type": type } : {}).end(query.get("text"));
    });
    onTestFinished(server.stop);
    expect(await typesThatRun(server.url, "/whole")).toEqual({
      pages: PAGES.map(([type]) => type),
      scripts: SCRIPT_TYPES,
    });
  });

  test.each(["/whole", "/streamed"])(
    "run neither as a page nor as a script at %s",
    async (path) => {
      const reply = await fetch(`${lab.urls.gateway}${path}${queryOf("text/html", HTML)}`);
      expect([reply.status, await reply.text()]).toEqual([200, HTML]);
      expect(await typesThatRun(lab.urls.gateway, path)).toEqual({ pages: [], scripts: [] });
    },
  );

  test("have an origin of their own when a browser shows them", async () => {
    const page = await browser.newPage();
    await page.goto(`${lab.urls.gateway}/whole${queryOf("text/plain", "hello")}`);
    expect(await page.evaluate("[origin, document.body.innerText]")).toEqual(["null", "hello"]);
  });

  test("can still be shown as an image", async () => {
    const page = await browser.newPage();
    await page.goto(`${lab.urls.gateway}/`);
    const src = `/whole${queryOf("image/svg+xml", '<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>')}`;
    const widthOf = async (src) => {
      const image = Object.assign(new Image(), { src });
      await image.decode();
      return image.naturalWidth;
    };
    expect(await page.evaluate(widthOf, src)).toBe(7);
  });
});
