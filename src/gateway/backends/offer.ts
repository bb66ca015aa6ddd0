import type { DescService } from "@bufbuild/protobuf";
import { renderIndex } from "../../kit/rest/docs/index-page.js";
import { createOpenApi } from "../../kit/rest/docs/openapi.js";
import { routesOf } from "../../kit/rest/routes/from-proto.js";
import type { Route } from "../../kit/rest/routes/route.js";
import { checkLimit } from "./schema/limits.js";
import type { KnownService } from "./served.js";

/** One service as one back end describes it. */
export interface Offer extends KnownService {
  readonly routes: readonly Route[];
  /** A line for each method and each route. A later version of a service has them all, and more. */
  readonly surface: ReadonlySet<string>;
}

export function offerOf(known: KnownService): Offer {
  const routes = routesOf(known.service);
  const surface = new Set([
    ...known.service.methods.map(
      ({ name, methodKind, input, output }) =>
        `${name} ${methodKind} ${input.typeName} ${output.typeName}`,
    ),
    ...routes.map(({ rpc, method, path, scope }) => `${rpc.name} ${method} ${path} ${scope}`),
  ]);
  return { ...known, routes, surface };
}

/**
 * Checks a back end's services on their own. One whose proto the gateway has is served by that,
 * since release 0.1 has no routes in its descriptors.
 */
export function offersOf(
  services: readonly DescService[],
  known: readonly KnownService[],
): Offer[] {
  const offers = services.map((service) =>
    offerOf(known.find((one) => one.service.typeName === service.typeName) ?? { service }),
  );
  const routes = offers.flatMap((offer) => offer.routes);
  checkLimit("routes", routes.length);
  // These pages describe all back ends at once, so one that breaks them must fail here.
  const surface = { title: "", services, routes, secured: true };
  JSON.stringify(createOpenApi(surface));
  renderIndex(surface, "", "");
  return offers;
}

/** Whether two offers are versions of one service, and do not merely share its name. */
export function areVersions(one: Offer, other: Offer): boolean {
  const contains = (outer: Offer, inner: Offer): boolean =>
    [...inner.surface].every((line) => outer.surface.has(line));
  return contains(one, other) || contains(other, one);
}
