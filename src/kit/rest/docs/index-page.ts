import { describeAccess } from "../../core/scopes.js";
import { fieldNamed } from "../routes/fields.js";
import { type Route, rpcNameOf } from "../routes/route.js";
import { firstSentenceOf } from "./comments.js";
import { exampleBodyOf } from "./examples.js";
import { type ApiDescription, summaryOf } from "./openapi.js";

const STYLE = `
:root { color-scheme: light dark; --line: #8884; --soft: #8881; --accent: light-dark(#0a58ca, #7ab4ff) }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { margin: 2rem 0 .5rem } a { color: var(--accent) }
nav a { margin-right: 1.25rem }
table { border-collapse: collapse; width: 100%; margin-bottom: 1rem }
td { padding: .35rem 1rem .35rem 0; border-top: 1px solid var(--line); vertical-align: baseline }
code, pre { font: .875rem/1.5 ui-monospace, monospace } td code { white-space: nowrap }
pre { background: var(--soft); padding: .75rem 1rem; border-radius: 6px; white-space: pre-wrap; overflow-wrap: anywhere; user-select: all }`;

/**
 * Renders the page at `/`, which lists both tiers with sample commands. `origin` comes from the
 * client, so it is escaped.
 */
export function renderIndex(surface: ApiDescription, origin: string, pathPrefix: string): string {
  const { title, routes, secured } = surface;
  const methods = surface.services.flatMap((service) => service.methods);
  // Only these paths can be pasted into a shell as they are.
  const plain = routes.filter(({ path }) => /^[\w/.:-]+$/.test(path));
  const samples = plain.filter(({ method, body }) => method === "POST" && body !== undefined);
  const list = plain.find(
    ({ method, rpc }) => method === "GET" && fieldNamed(rpc.input, "page_size"),
  );
  const curl = ({ access }: Route): string =>
    secured && access !== "anyone" ? 'curl -H "Authorization: Bearer $KEY"' : "curl";

  const restCommands = samples.flatMap((route) => {
    const body = JSON.stringify(exampleBodyOf(route))?.replaceAll("'", "'\\''");
    if (body === undefined) return [];
    return `${curl(route)} ${origin}${pathPrefix}${route.path} \\\n  -d '${body}'`;
  });
  if (list) restCommands.push(`${curl(list)} '${origin}${pathPrefix}${list.path}?page_size=10'`);
  const rpcCommands = list
    ? [
        `curl ${origin}${pathPrefix}/${rpcNameOf(list.rpc)} -H 'Content-Type: application/json' -d '{}'`,
        `grpcurl -plaintext -d '{}' ${origin.replace(/^.*\/\//, "")} ${rpcNameOf(list.rpc)}`,
      ]
    : [];

  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>${html(title)}</title>
<style>${STYLE}</style>
<h1>${html(title)}</h1>
<nav><a href="docs">Try the API</a><a href="openapi.json">OpenAPI</a><a href="health">/health</a><a href="healthz">/healthz</a><a href="readyz">/readyz</a></nav>
<h2>REST</h2>
${secured ? "<p>A credential is an API key (<code>twotier keys create --name NAME</code>) or a JWT. Each route shows the scope that it needs.</p>" : ""}
<table>
${routes.map((route) => row([route.method, route.path, ...(secured ? [describeAccess(route.access)] : [])], summaryOf(route))).join("\n")}
</table>
${restCommands.map((command) => `<pre>${html(command)}</pre>`).join("\n")}
<h2>RPC</h2>
<p>Connect, gRPC and gRPC-Web on this port, with reflection${secured ? ", for internal addresses. With PUBLIC_RPC, any client can call the methods that have a route, with the same credentials" : ""}.</p>
<table>
${methods.map((method) => row([rpcNameOf(method)], firstSentenceOf(method))).join("\n")}
</table>
${rpcCommands.map((command) => `<pre>${html(command)}</pre>`).join("\n")}
</html>
`;
}

function row(codes: string[], text: string): string {
  return `<tr>${codes.map((code) => `<td><code>${html(code)}</code></td>`).join("")}<td>${html(text)}</td></tr>`;
}

function html(text: string): string {
  return text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
}
