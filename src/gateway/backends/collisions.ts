import { type Route, rpcNameOf } from "../../kit/rest/routes/route.js";
import { ANY_METHOD, Router } from "../../kit/rest/routes/router.js";
import { parseTemplate, type Template, templatesOverlap } from "../../kit/rest/routes/template.js";
import { looksLikeRpc } from "./relay-tier.js";

const OWN_PATHS = [
  ...["/", "/health", "/healthz", "/readyz", "/metrics", "/openapi.json"],
  ...["/docs/**", "/rpc/**"],
];

export interface CollisionOptions {
  /** The routes that are served now. They win against new ones. */
  readonly current: readonly Route[];
  readonly pagePaths: readonly string[];
  haveSameBackend(one: Route, other: Route): boolean;
}

/**
 * Finds the routes that cannot be served beside the others, each with the reason. Within one back
 * end only equal routes collide, and otherwise the more specific one takes a request. Between two
 * back ends any overlap is a collision, because one could take the other's requests.
 */
export function findCollisions(
  routes: readonly Route[],
  { current, pagePaths, haveSameBackend }: CollisionOptions,
): Map<Route, string> {
  const pages = [...OWN_PATHS, ...pagePaths].map((path) => parseTemplate(path));
  const currentNames = new Set(current.map(nameOf));
  const isCurrent = (route: Route): boolean => currentNames.has(nameOf(route));
  const router = new Router<Route>();
  const accepted: Route[] = [];

  function ownerOfOverlap(route: Route): string | undefined {
    const other = accepted.find(
      (one) =>
        sharesMethod(one, route) && sharesPath(one.template, route) && !haveSameBackend(one, route),
    );
    if (other !== undefined) return rpcNameOf(other.rpc);
    const isOwn = looksLikeRpc(route.path) || pages.some((page) => sharesPath(page, route));
    return isOwn ? "twotier itself" : undefined;
  }

  function ownerOfEqual(route: Route): string | undefined {
    const other = router.add(route.method, route.template, route);
    return other && rpcNameOf(other.rpc);
  }

  const collisions = new Map<Route, string>();
  for (const route of [...routes.filter(isCurrent), ...routes.filter((one) => !isCurrent(one))]) {
    const { rpc, method, path } = route;
    const owner = (isCurrent(route) ? undefined : ownerOfOverlap(route)) ?? ownerOfEqual(route);
    if (owner === undefined) accepted.push(route);
    else collisions.set(route, `${rpcNameOf(rpc)} collides with ${owner} at ${method} ${path}`);
  }
  return collisions;
}

function nameOf({ rpc, method, path }: Route): string {
  return `${rpcNameOf(rpc)} ${method} ${path}`;
}

function sharesMethod(one: Route, other: Route): boolean {
  const [left, right] = [one, other].map(({ method }) => (method === "HEAD" ? "GET" : method));
  return left === right || left === ANY_METHOD || right === ANY_METHOD;
}

function sharesPath(one: Template, { template: other }: Route): boolean {
  if (!templatesOverlap(one, other)) return false;
  return one.verb === other.verb || takesAnyVerb(one) || takesAnyVerb(other);
}

/** A template that ends in a wildcard also matches `x:cancel`, as an id. */
function takesAnyVerb({ verb, segments }: Template): boolean {
  return verb === "" && typeof segments.at(-1) === "symbol";
}
