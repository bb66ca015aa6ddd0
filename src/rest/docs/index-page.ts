import type { DescMethod } from "@bufbuild/protobuf";
import { commentOf } from "./comments.js";
import { exampleBodyOf, type Surface } from "./openapi.js";

const STYLE = `
:root { color-scheme: light dark; --line: #8884; --soft: #8881; --accent: light-dark(#0a58ca, #7ab4ff) }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { margin: 2rem 0 .5rem } a { color: var(--accent) }
nav a { margin-right: 1.25rem }
table { border-collapse: collapse; width: 100%; margin-bottom: 1rem }
td { padding: .35rem 1rem .35rem 0; border-top: 1px solid var(--line); vertical-align: baseline }
code, pre { font: .875rem/1.5 ui-monospace, monospace } td code { white-space: nowrap }
pre { background: var(--soft); padding: .75rem 1rem; border-radius: 6px; overflow-x: auto; user-select: all }`;

/** The page at `/`: both tiers, with commands to copy. `origin` is the client's own text. */
export function renderIndex({ title, routes, secured }: Surface, origin: string): string {
  const methods = [...new Set(routes.map(({ rpc }) => rpc.parent))].flatMap(
    (service) => service.methods,
  );
  const nameOf = (method: DescMethod): string => `${method.parent.typeName}/${method.name}`;
  const samples = routes.filter((route) => route.method === "POST");
  const list = routes.find((route) => route.query?.includes("page_size"));
  const curl = secured ? 'curl -H "Authorization: Bearer $KEY"' : "curl";

  const restCommands = samples.map(
    (route) => `${curl} ${origin}${route.path} \\\n  -d '${JSON.stringify(exampleBodyOf(route))}'`,
  );
  if (list) restCommands.push(`${curl} '${origin}${list.path}?page_size=10'`);
  const rpcCommands = list
    ? [
        `curl ${origin}/${nameOf(list.rpc)} -H 'Content-Type: application/json' -d '{}'`,
        `grpcurl -plaintext -d '{}' ${origin.replace(/^.*\/\//, "")} ${nameOf(list.rpc)}`,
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
<nav><a href="/docs">Try the API</a><a href="/openapi.json">OpenAPI</a><a href="/health">/health</a><a href="/healthz">/healthz</a><a href="/readyz">/readyz</a></nav>
<h2>REST</h2>
${secured ? "<p>Each route needs an API key (<code>twotier keys create --name NAME</code>) or a JWT with its scope.</p>" : ""}
<table>
${routes.map((route) => row([route.method, route.path, ...(secured ? [route.scope] : [])], route.summary)).join("\n")}
</table>
${restCommands.map((command) => `<pre>${html(command)}</pre>`).join("\n")}
<h2>RPC</h2>
<p>Connect, gRPC and gRPC-Web on this port, with reflection${secured ? ", for internal addresses only" : ""}.</p>
<table>
${methods.map((method) => row([nameOf(method)], commentOf(method).description.split(/(?<=\.) /)[0] ?? "")).join("\n")}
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
