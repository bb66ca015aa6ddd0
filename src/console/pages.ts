import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import { headerOf, sendReply } from "../kit/http/exchange.js";
import { namesEtag } from "../kit/rest/etags.js";
import type { Page } from "../kit/rest/tier.js";

// The build writes the bundle of browser/ here. The relative path is the same from src/ and dist/.
const ASSETS = new URL("../../dist/console/assets/", import.meta.url);

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join("; ");

/**
 * Links are relative, so the page works under any path prefix. `folder` is the relative path to
 * `/console/`.
 */
const html = (folder: string): string => `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>twotier console</title>
<link rel="icon" href="${folder}icon.svg">
<link rel="stylesheet" href="${folder}app.css">
<script type="module" src="${folder}app.js"></script>
<noscript>The console needs JavaScript.</noscript>
<div id="console"></div>
</html>
`;

const index: Page = {
  path: "/console",
  access: "public",
  handle(exchange) {
    const headers = {
      "content-type": "text/html; charset=utf-8",
      "content-security-policy": POLICY,
      "cache-control": "no-cache",
    };
    sendReply(exchange, 200, headers, html(exchange.path.endsWith("/") ? "" : "console/"));
  },
};

/** The console's files. They are public and hold no data: that comes from the REST API. */
export const consolePages: readonly Page[] = [
  index,
  assetPage("app.js", "text/javascript; charset=utf-8"),
  assetPage("app.css", "text/css; charset=utf-8"),
  assetPage("icon.svg", "image/svg+xml"),
];

interface Asset {
  readonly plain: Buffer;
  readonly gzipped: Buffer;
  readonly etag: string;
}

function assetPage(name: string, type: string): Page {
  let asset: Asset | undefined;
  return {
    path: `/console/${name}`,
    access: "public",
    async handle(exchange) {
      asset ??= await readAsset(name);
      const { request, replyHeaders } = exchange;
      const headers = {
        etag: `W/"${asset.etag}"`,
        "cache-control": "no-cache",
        vary: replyHeaders.vary ? `${replyHeaders.vary}, Accept-Encoding` : "Accept-Encoding",
      };
      if (namesEtag(headerOf(request, "if-none-match") ?? "", asset.etag)) {
        sendReply(exchange, 304, headers);
      } else if (acceptsGzip(headerOf(request, "accept-encoding") ?? "")) {
        const content = { "content-type": type, "content-encoding": "gzip" };
        sendReply(exchange, 200, { ...headers, ...content }, asset.gzipped);
      } else sendReply(exchange, 200, { ...headers, "content-type": type }, asset.plain);
    },
  };
}

async function readAsset(name: string): Promise<Asset> {
  const plain = await readFile(new URL(name, ASSETS));
  const etag = createHash("sha256").update(plain).digest("base64url").slice(0, 16);
  return { plain, etag, gzipped: await promisify(gzip)(plain) };
}

function acceptsGzip(header: string): boolean {
  const match = /(?:^|,) *gzip *(?:; *q=([\d.]+))?/i.exec(header);
  return match !== null && Number(match[1] ?? 1) > 0;
}
