import { isDeepStrictEqual } from "node:util";
import type { DescMethod } from "@bufbuild/protobuf";
import type { Tracer } from "../../kit/core/tracer.js";
import type { Endpoint } from "../../kit/remote/endpoint.js";
import { urlSettingOf } from "../../kit/remote/settings.js";
import { routesOf } from "../../kit/rest/routes/from-proto.js";
import { refuseOverlaps } from "./collisions.js";
import { areVersions, type Offer, signatureOf } from "./offer.js";
import { BadSchema } from "./schema/limits.js";
import { type Served, serve } from "./served.js";

export interface CatalogOptions {
  /** The services that have a URL setting of their own. */
  readonly fixed: readonly Served[];
  readonly pagePaths: readonly string[];
  readonly tracer: Tracer | undefined;
  /** Serves these from now on, or throws and changes nothing. */
  readonly publish: (served: readonly Served[]) => void;
}

/** Which back end of BACKEND_URLS serves what. The first to have a route or a name keeps it. */
export interface Catalog {
  /** Replaces what a back end offers. If it throws, all stays as it was. */
  admit(endpoint: Endpoint, offers: readonly Offer[]): void;
}

interface Holding {
  readonly endpoint: Endpoint;
  readonly offer: Offer;
}

export function createCatalog({ fixed, pagePaths, tracer, publish }: CatalogOptions): Catalog {
  const fixedRoutes = fixed.flatMap(({ service }) => routesOf(service));
  let holdings: readonly Holding[] = [];

  function refuseTakenName(endpoint: Endpoint, offer: Offer): void {
    const name = nameOf(offer);
    if (fixed.some(({ service }) => service.typeName === name))
      throw new BadSchema(`${name} collides with the one at ${urlSettingOf(offer.service)}`);
    const holders = holdings.filter((holding) => nameOf(holding.offer) === name);
    // A replica that is already in may change in any way, or no release could ever begin.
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

  function serveAll(all: readonly Holding[]): Served[] {
    return [...new Set(all.map(({ offer }) => nameOf(offer)))].sort().map((name) => {
      const holders = all.filter(({ offer }) => nameOf(offer) === name);
      // The fullest description counts, and among equals the first.
      const [{ offer }] = holders.toSorted(
        (one, other) => sizeOf(other.offer) - sizeOf(one.offer),
      ) as [Holding];
      const has = (endpoint: Endpoint, method: DescMethod): boolean =>
        holders.some((one) => one.endpoint === endpoint && hasMethod(one.offer, method));
      const endpoints = holders.map(({ endpoint }) => endpoint);
      return serve(offer, { endpoints, has, isGrpcOnly: true }, tracer);
    });
  }

  return {
    admit(endpoint, offers) {
      for (const offer of offers) refuseTakenName(endpoint, offer);
      const others = holdings.filter((holding) => holding.endpoint !== endpoint);
      const names = new Set(offers.map(nameOf));
      const otherRoutes = others.flatMap(({ offer }) =>
        names.has(nameOf(offer)) ? [] : offer.routes,
      );
      const routes = offers.flatMap((offer) => offer.routes);
      refuseOverlaps(routes, [...fixedRoutes, ...otherRoutes], pagePaths);

      // A schema that has just changed is the newest, so it goes first. A newcomer's goes last.
      const own = offers.map((offer) => ({ endpoint, offer }));
      const next = others.length < holdings.length ? [...own, ...others] : [...others, ...own];
      publish([...fixed, ...serveAll(next)]);
      holdings = next;
    },
  };
}

function hasMethod({ service }: Offer, method: DescMethod): boolean {
  const own = service.method[method.localName];
  return own?.name === method.name && signatureOf(own) === signatureOf(method);
}

function sizeOf({ methods, routes }: Offer): number {
  return methods.size + routes.length;
}

function nameOf({ service }: Offer): string {
  return service.typeName;
}
