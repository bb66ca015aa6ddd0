import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { JSON_TYPE } from "../../http/error-body.js";
import { type Exchange, headerOf, sendReply } from "../../http/exchange.js";
import type { Page } from "../tier.js";
import { renderIndex } from "./index-page.js";
import { type ApiDescription, createOpenApi } from "./openapi.js";
import type { Json } from "./schemas.js";

const HTML_TYPE = "text/html; charset=utf-8";
const SCRIPT_TYPE = "text/javascript; charset=utf-8";
const PAGE_POLICY =
  "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'";

/**
 * Links are relative, so the page works under any path prefix. `root` is the relative path to `/`.
 */
const docsHtml = (root: string): string => `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>twotier API</title>
<link rel="stylesheet" href="${root}docs/swagger-ui.css">
<div id="docs"></div>
<script src="${root}docs/swagger-ui-bundle.js"></script>
<script src="${root}docs/start.js"></script>
</html>
`;

// Swagger UI waits for the end of a reply, so for a stream this script shows advice instead.
const START_SCRIPT = `const root = new URL("..", document.currentScript.src).href;
const realFetch = window.fetch;
window.fetch = async (url, options) => {
  const reply = await realFetch(url, options);
  if (!reply.headers.get("content-type")?.startsWith("text/event-stream")) return reply;
  reply.body.cancel();
  const advice = "This is a stream, which this page cannot show. Read it with curl -N and the command above.";
  return new Response(advice, { status: reply.status, headers: reply.headers });
};
fetch(root + "openapi.json").then((reply) => reply.json()).then((spec) => {
  spec.servers = [{ url: root.slice(0, -1) }];
  SwaggerUIBundle({ spec, dom_id: "#docs", tryItOutEnabled: true, validatorUrl: null });
});
`;

/** Returns the pages `/`, `/openapi.json` and `/docs`. They load nothing from other origins. */
export function docsPages(surface: ApiDescription): Page[] {
  let openApi: Json | undefined;
  const renderOpenApi = ({ pathPrefix }: Exchange): string => {
    openApi ??= createOpenApi(surface);
    return `${JSON.stringify({ ...openApi, servers: [{ url: pathPrefix || "/" }] }, undefined, 2)}\n`;
  };
  return [
    page("/", HTML_TYPE, (exchange) =>
      renderIndex(surface, originOf(exchange), exchange.pathPrefix),
    ),
    page("/openapi.json", JSON_TYPE, renderOpenApi),
    page("/docs", HTML_TYPE, ({ path }) => docsHtml(path.endsWith("/") ? "../" : "")),
    page("/docs/start.js", SCRIPT_TYPE, () => START_SCRIPT),
    swaggerAsset("swagger-ui-bundle.js", SCRIPT_TYPE),
    swaggerAsset("swagger-ui.css", "text/css; charset=utf-8"),
  ];
}

function page(
  path: string,
  type: string,
  render: (exchange: Exchange) => string | Promise<Buffer>,
): Page {
  const headers = { "content-type": type, "content-security-policy": PAGE_POLICY };
  return {
    path,
    access: "public",
    handle: async (exchange) => sendReply(exchange, 200, headers, await render(exchange)),
  };
}

/**
 * Serves a file of Swagger UI. It comes from Fastify's plug-in, because Swagger's own package
 * reports each install to a third party.
 */
function swaggerAsset(name: string, type: string): Page {
  let content: Promise<Buffer> | undefined;
  return page(`/docs/${name}`, type, () => {
    content ??= readFile(
      createRequire(import.meta.url).resolve(`@fastify/swagger-ui/static/${name}`),
    );
    return content;
  });
}

/**
 * The origin appears in commands that people paste into a shell, so only a plain host name is used.
 */
function originOf({ request }: Exchange): string {
  const host = headerOf(request, ":authority") ?? request.headers.host ?? "";
  const isSecure =
    "encrypted" in request.socket || request.headers["x-forwarded-proto"] === "https";
  const scheme = isSecure ? "https" : "http";
  return `${scheme}://${/^[\w.:[\]-]+$/.test(host) ? host : "localhost"}`;
}
