import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { JSON_TYPE } from "../../http/error-body.js";
import { type Exchange, headerOf, sendReply } from "../../http/exchange.js";
import type { Page } from "../tier.js";
import { renderIndex } from "./index-page.js";
import { createOpenApi, type Surface } from "./openapi.js";

const HTML_TYPE = "text/html; charset=utf-8";
const SCRIPT_TYPE = "text/javascript; charset=utf-8";
const PAGE_POLICY =
  "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'";

const DOCS_HTML = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>twotier API</title>
<link rel="stylesheet" href="/docs/swagger-ui.css">
<div id="docs"></div>
<script src="/docs/swagger-ui-bundle.js"></script>
<script src="/docs/start.js"></script>
</html>
`;
const START_SCRIPT = `SwaggerUIBundle({ url: "/openapi.json", dom_id: "#docs", tryItOutEnabled: true, validatorUrl: null });\n`;

/** `/`, `/openapi.json` and `/docs`, which loads nothing from outside. */
export function docsPages(surface: Surface): Page[] {
  const openApi = JSON.stringify(createOpenApi(surface), undefined, 2);
  return [
    page("/", HTML_TYPE, (exchange) => renderIndex(surface, originOf(exchange))),
    page("/openapi.json", JSON_TYPE, () => `${openApi}\n`),
    page("/docs", HTML_TYPE, () => DOCS_HTML),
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

/** Taken from Fastify's plug-in, because Swagger's own package reports each install to a third party. */
function swaggerAsset(name: string, type: string): Page {
  let content: Promise<Buffer> | undefined;
  return page(`/docs/${name}`, type, () => {
    content ??= readFile(
      createRequire(import.meta.url).resolve(`@fastify/swagger-ui/static/${name}`),
    );
    return content;
  });
}

/** It ends up in commands that people paste into a shell, so anything but a plain host is dropped. */
function originOf({ request }: Exchange): string {
  const host = headerOf(request, ":authority") ?? request.headers.host ?? "";
  const scheme = request.headers["x-forwarded-proto"] === "https" ? "https" : "http";
  return `${scheme}://${/^[\w.:[\]-]+$/.test(host) ? host : "localhost"}`;
}
