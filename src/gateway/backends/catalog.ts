import { isDeepStrictEqual } from "node:util";
import type { DescMethod } from "@bufbuild/protobuf";
import type { Logger } from "../../kit/core/logger.js";
import type { Endpoint } from "../../kit/remote/endpoint.js";
import { urlSettingOf } from "../../kit/remote/settings.js";
import type { Route } from "../../kit/rest/routes/route.js";
import { findCollisions } from "./collisions.js";
import { areVersions, type Offer, signatureOf } from "./offer.js";
import { BadSchema } from "./schema/limits.js";
import { type CallSettings, type Served, serve } from "./served.js";

export interface CatalogOptions {
  /** The services that have a URL setting of their own. */
  readonly fixed: readonly Served[];
  readonly pagePaths: readonly string[];
  readonly calls: CallSettings;
  readonly logger: Logger;
  /** Starts to serve these services, or throws and changes nothing. */
  readonly publish: (served: readonly Served[]) => void;
}

/**
 * Tracks which back end in BACKEND_URLS serves which services. If two want the same route or
 * service name, the first keeps it.
 */
export interface Catalog {
  readonly served: readonly Served[];
  /** Why each binding that has no route was skipped, by the name of its service. */
  readonly skipped: ReadonlyMap<string, readonly string[]>;
  /** Replaces the services that a back end offers. If it throws, nothing changes. */
  admit(endpoint: Endpoint, offers: readonly Offer[]): void;
}

interface Holding {
  readonly endpoint: Endpoint;
  readonly offer: Offer;
}

/** One service: the schema that the gateway uses for it, and all the URLs that serve it. */
interface Choice {
  readonly offer: Offer;
  readonly holders: readonly Holding[];
}

export function createCatalog(options: CatalogOptions): Catalog {
  const { fixed, pagePaths, calls, logger, publish } = options;
  let holdings: readonly Holding[] = [];

  function refuseTakenName(endpoint: Endpoint, offer: Offer): void {
    const name = nameOf(offer);
    if (fixed.some(({ service }) => service.typeName === name))
      throw new BadSchema(`${name} collides with the one at ${urlSettingOf(offer.service)}`);
    const holders = holdings.filter((holding) => nameOf(holding.offer) === name);
    // A URL that already serves the service may change it in any way. Otherwise a rolling release
    // could not begin.
    if (holders.length === 0 || holders.some((holder) => holder.endpoint === endpoint)) return;
    const rival = holders.find((holder) => !areVersions(holder.offer, offer));
    const hasTwin = holders.some((holder) =>
      isDeepStrictEqual(holder.offer.methods, offer.methods),
    );
    if (rival !== undefined && !hasTwin) {
      const { origin } = rival.endpoint;
      throw new BadSchema(`${name} collides with another service of that name at ${origin}`);
    }
  }

  function collisionsAmong(choices: readonly Choice[]): Map<Route, string> {
    const endpointsOf = new Map(
      choices.map(({ offer, holders }) => [offer.service, holders.map((one) => one.endpoint)]),
    );
    const haveSameBackend = (one: Route, other: Route): boolean =>
      (endpointsOf.get(one.rpc.parent) ?? []).some((endpoint) =>
        endpointsOf.get(other.rpc.parent)?.includes(endpoint),
      );
    const routes = [...fixed, ...choices.map(({ offer }) => offer)].flatMap((one) => one.routes);
    const current = catalog.served.flatMap((one) => one.routes);
    return findCollisions(routes, { current, pagePaths, haveSameBackend });
  }

  function serveChoice({ offer, holders }: Choice, collisions: Map<Route, string>): Served {
    const has = (endpoint: Endpoint, method: DescMethod): boolean =>
      holders.some(
        (one) =>
          one.endpoint === endpoint &&
          hasMethod(one.offer, method) &&
          !isStricter(one.offer, offer, method),
      );
    const endpoints = holders.map(({ endpoint }) => endpoint);
    const routes = offer.routes.filter((route) => !collisions.has(route));
    const declaredRoutes = offer.routes;
    return serve(offer, { routes, declaredRoutes, endpoints, has, isGrpcOnly: true }, calls);
  }

  function noteSkipped(choices: readonly Choice[], collisions: Map<Route, string>): void {
    const logged = new Set([...catalog.skipped.values()].flat());
    catalog.skipped = new Map();
    for (const { offer, holders } of choices) {
      const colliding = offer.routes.flatMap((route) => collisions.get(route) ?? []);
      const causes = [...offer.unservable, ...colliding];
      catalog.skipped.set(nameOf(offer), causes);
      for (const cause of causes.filter((one) => !logged.has(one)))
        logger.warn({ url: holders[0]?.endpoint.origin, cause }, "route skipped");
    }
  }

  const catalog = {
    served: fixed,
    skipped: new Map<string, string[]>(),
    admit(endpoint: Endpoint, offers: readonly Offer[]): void {
      for (const offer of offers) refuseTakenName(endpoint, offer);
      const others = holdings.filter((holding) => holding.endpoint !== endpoint);
      // A schema that has just changed is the newest, so it goes first. That of a new URL goes
      // last.
      const own = offers.map((offer) => ({ endpoint, offer }));
      const next = others.length < holdings.length ? [...own, ...others] : [...others, ...own];
      const choices = choose(next);
      const collisions = collisionsAmong(choices);
      const byName = choices.toSorted((one, other) =>
        nameOf(one.offer) < nameOf(other.offer) ? -1 : 1,
      );
      const served = [...fixed, ...byName.map((choice) => serveChoice(choice, collisions))];
      publish(served);
      holdings = next;
      catalog.served = served;
      noteSkipped(choices, collisions);
    },
  };
  return catalog;
}

function choose(holdings: readonly Holding[]): Choice[] {
  return [...new Set(holdings.map(({ offer }) => nameOf(offer)))].map((name) => {
    const all = holdings.filter(({ offer }) => nameOf(offer) === name);
    const certain = all.filter(({ offer }) => !offer.isAssumed);
    const holders = certain.length > 0 ? certain : all;
    // Use the schema with the most methods and routes. If several are equal, use the first.
    const [{ offer }] = holders.toSorted(
      (one, other) => sizeOf(other.offer) - sizeOf(one.offer),
    ) as [Holding];
    return { offer, holders };
  });
}

function hasMethod({ service }: Offer, method: DescMethod): boolean {
  const own = service.method[method.localName];
  return own?.name === method.name && signatureOf(own) === signatureOf(method);
}

/**
 * Whether the served schema opens a method with `access` and a replica's own schema does not. That
 * replica's code relies on the gateway's check, so it must not get the calls that now skip it.
 */
function isStricter(replica: Offer, served: Offer, { name }: DescMethod): boolean {
  const [own, granted] = [replica, served].map(
    ({ routes }) => routes.find(({ rpc }) => rpc.name === name)?.access,
  );
  return typeof granted === "string" && own !== granted && own !== "anyone";
}

function sizeOf({ methods, routes }: Offer): number {
  return methods.size + routes.length;
}

function nameOf({ service }: Offer): string {
  return service.typeName;
}
