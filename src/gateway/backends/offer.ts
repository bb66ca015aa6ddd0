import { isDeepStrictEqual } from "node:util";
import type { DescMethod } from "@bufbuild/protobuf";
import { describeAccess } from "../../kit/core/scopes.js";
import { renderIndex } from "../../kit/rest/docs/index-page.js";
import { createOpenApi } from "../../kit/rest/docs/openapi.js";
import { routesOf } from "../../kit/rest/routes/from-proto.js";
import type { Route } from "../../kit/rest/routes/route.js";
import { checkUses, withinTimeLimit } from "./schema/effort.js";
import { checkLimit, MAX_CAUSE_LENGTH } from "./schema/limits.js";
import { type Linked, link, type RawSchema } from "./schema/link.js";
import type { KnownService } from "./served.js";

// A schema may have run out of time only because the machine was busy.
const RECHECK_AFTER_MS = 5 * 60_000;

/** One service as one back end describes it. */
export interface Offer extends KnownService {
  /** The routes of its methods that are not hidden. Some may collide with others. */
  readonly routes: readonly Route[];
  /** What is wrong with each binding that has no route. */
  readonly unservable: readonly string[];
  /** Whether its descriptor set only imports it. A back end that is known to run it then wins. */
  readonly isAssumed: boolean;
  /** Each method's signature, routes and scopes as one text, by the method's name. */
  readonly methods: ReadonlyMap<string, string>;
}

export interface OfferOptions {
  readonly known: readonly KnownService[];
  isHidden(method: DescMethod): boolean;
}

/** What one back end's schema offers. */
export interface Offers extends Omit<Linked, "services"> {
  readonly offers: readonly Offer[];
}

function offerOf(known: KnownService, isAssumed: boolean, { isHidden }: OfferOptions): Offer {
  const unservable: string[] = [];
  const routes = routesOf(known.service, (rpc, cause) => {
    if (!isHidden(rpc)) unservable.push(cause.slice(0, MAX_CAUSE_LENGTH));
  }).filter(({ rpc }) => !isHidden(rpc));
  const methods = new Map(known.service.methods.map((one) => [one.name, signatureOf(one)]));
  for (const { rpc, method, path, access } of routes)
    methods.set(rpc.name, `${methods.get(rpc.name)}\n${method} ${path} ${describeAccess(access)}`);
  return { ...known, routes, unservable, isAssumed, methods };
}

export function signatureOf({ methodKind, input, output }: DescMethod): string {
  return `${methodKind} ${input.typeName} ${output.typeName}`;
}

/**
 * Returns a function that checks one back end's schema and turns it into offers. It caches the last
 * result, because a rejected schema is read again every few seconds. A rejection is checked again
 * after five minutes.
 */
export function createSchemaChecker(options: OfferOptions): (schema: RawSchema) => Offers {
  let last: { schema: RawSchema; offers?: Offers; error?: unknown } | undefined;
  let recheckAt = 0;
  return (schema) => {
    const isDue = last?.offers === undefined && performance.now() >= recheckAt;
    if (last === undefined || isDue || !isDeepStrictEqual(last.schema, schema)) {
      try {
        last = { schema, offers: withinTimeLimit(() => offersOf(link(schema), options)) };
      } catch (error) {
        last = { schema, error };
        recheckAt = performance.now() + RECHECK_AFTER_MS;
      }
    }
    if (last.offers === undefined) throw last.error;
    return last.offers;
  };
}

/**
 * Checks one back end's services, apart from those of other back ends. If the gateway has a
 * service's proto compiled in, it uses that, because the descriptors of version 0.1 have no routes.
 */
function offersOf({ services: linked, ...notServed }: Linked, options: OfferOptions): Offers {
  const offers = linked.map(({ service, isAssumed }) => {
    const known = options.known.find((one) => one.service.typeName === service.typeName);
    return offerOf(known ?? { service }, isAssumed, options);
  });
  const services = linked.map(({ service }) => service);
  const routes = offers.flatMap((offer) => offer.routes);
  checkLimit("routes", routes.length + offers.flatMap((offer) => offer.unservable).length);
  checkUses(services, routes);
  // These pages describe all back ends at once, so one that breaks them must fail here.
  const surface = { title: "", services, routes, secured: true };
  JSON.stringify(createOpenApi(surface));
  renderIndex(surface, "", "");
  return { offers, ...notServed };
}

/**
 * Whether two offers are versions of one service, and do not merely share its name. The methods that
 * both have must be alike, or one back end could give another's method a route or a scope.
 */
export function areVersions(one: Offer, other: Offer): boolean {
  const contains = (outer: Offer, inner: Offer): boolean =>
    (inner.methods.size > 0 || outer.methods.size === 0) &&
    [...inner.methods].every(([name, text]) => outer.methods.get(name) === text);
  return contains(one, other) || contains(other, one);
}
