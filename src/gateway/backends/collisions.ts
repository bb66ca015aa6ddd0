import { type Route, rpcNameOf } from "../../kit/rest/routes/route.js";
import { ANY_METHOD } from "../../kit/rest/routes/router.js";
import { parseTemplate, type Template, templatesOverlap } from "../../kit/rest/routes/template.js";
import { looksLikeRpc } from "./relay-tier.js";
import { BadSchema } from "./schema/limits.js";

const OWN_PATHS = [
  ...["/", "/health", "/healthz", "/readyz", "/metrics", "/openapi.json"],
  ...["/docs/**", "/rpc/**"],
];

/**
 * Throws if a request could be meant both for one of `routes` and for something else. Within one back
 * end the more specific route wins; between two, that would let one take requests from the other.
 */
export function refuseOverlaps(
  routes: readonly Route[],
  others: readonly Route[],
  pagePaths: readonly string[],
): void {
  const pages = [...OWN_PATHS, ...pagePaths].map((path) => parseTemplate(path));
  for (const route of routes) {
    const other = others.find((one) => sharesMethod(one, route) && sharesPath(one.template, route));
    const isOwn = looksLikeRpc(route.path) || pages.some((page) => sharesPath(page, route));
    if (other === undefined && !isOwn) continue;
    const owner = other === undefined ? "twotier itself" : rpcNameOf(other.rpc);
    throw new BadSchema(
      `${rpcNameOf(route.rpc)} collides with ${owner} at ${route.method} ${route.path}`,
    );
  }
}

function sharesMethod(one: Route, other: Route): boolean {
  const [left, right] = [one, other].map(({ method }) => (method === "HEAD" ? "GET" : method));
  return left === right || left === ANY_METHOD || right === ANY_METHOD;
}

function sharesPath(one: Template, { template: other }: Route): boolean {
  if (!templatesOverlap(one, other)) return false;
  return one.verb === other.verb || takesAnyVerb(one) || takesAnyVerb(other);
}

/** A wildcard at the end reads `x:cancel` as an id. */
function takesAnyVerb({ verb, segments }: Template): boolean {
  return verb === "" && typeof segments.at(-1) === "symbol";
}
