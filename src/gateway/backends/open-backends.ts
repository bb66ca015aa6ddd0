import type { DescMethod } from "@bufbuild/protobuf";
import type { Wiring } from "../../kit/app/start-app.js";
import { readSettings } from "../../kit/core/settings.js";
import { openBackendTls } from "../../kit/remote/backend-tls.js";
import { openEndpoint } from "../../kit/remote/endpoint.js";
import type { Replica } from "../../kit/remote/replica.js";
import { serviceUrls, urlSettingOf } from "../../kit/remote/settings.js";
import { routesOf } from "../../kit/rest/routes/from-proto.js";
import { rpcNameOf } from "../../kit/rest/routes/route.js";
import { type Catalog, createCatalog } from "./catalog.js";
import { discover } from "./discovery.js";
import { createHeaderRules } from "./header-rules.js";
import { type KnownService, type Served, serve } from "./served.js";
import { backendSettings, entryOf, methodPatternOf } from "./settings.js";

export interface Backends {
  /**
   * Calls `publish` with the services to serve, now and after each change. `publish` may throw to
   * reject a change. No back end may have a route at one of `pagePaths`.
   */
  follow(publish: (served: readonly Served[]) => void, pagePaths: readonly string[]): Promise<void>;
}

/** The gateway's back ends: the known services at their own URL settings, and BACKEND_URLS. */
export async function openBackends(
  wiring: Wiring,
  known: readonly KnownService[],
): Promise<Backends> {
  const { env, logger, cleanup } = wiring;
  const settings = readSettings(backendSettings, env);
  const entries = [...new Set(settings.BACKEND_URLS)].map(entryOf);
  const calls = {
    tracer: wiring.tracing?.tracer,
    timeoutMs: settings.BACKEND_TIMEOUT_MS,
    headerRules: createHeaderRules(settings.FORWARD_HEADERS, settings.RETURN_HEADERS),
  };
  const hidden = (settings.HIDDEN_METHODS ?? []).map((item) => ({
    item,
    pattern: methodPatternOf(item),
  }));
  const isHidden = (method: DescMethod): boolean =>
    hidden.some(({ pattern }) => pattern.test(rpcNameOf(method)));
  const tls = await openBackendTls(env, logger, cleanup.add);
  const dialing = { tls, logger, onStop: cleanup.add };

  const fixed = known.flatMap((one) => {
    const name = urlSettingOf(one.service);
    const definition = { type: serviceUrls, required: entries.length === 0 };
    const urls = readSettings({ [name]: definition }, env)[name];
    const endpoints = urls?.map((url) => openEndpoint(url, one.service.typeName, dialing));
    const routes = routesOf(one.service).filter(({ rpc }) => !isHidden(rpc));
    return endpoints ? [serve(one, { routes, endpoints, isGrpcOnly: false }, calls)] : [];
  });

  let catalog: Catalog | undefined;
  const readEach = (measure: (replicas: Replica[]) => number) => (): Record<string, number> =>
    Object.fromEntries(
      (catalog?.served ?? fixed).map(({ service, endpoints }) => [
        service.typeName,
        measure(endpoints.flatMap(({ replicas }) => replicas)),
      ]),
    );
  wiring.metrics.add(
    {
      name: "twotier_breaker_open",
      help: "1 while the circuit breakers of all of a back end's replicas are open.",
      aggregator: "max",
      label: "backend",
      read: readEach((replicas) => Number(replicas.every(({ breaker }) => breaker.isOpen))),
    },
    {
      name: "twotier_backend_replicas",
      help: "A back end's replicas that are serving, and whose circuit breaker is closed.",
      aggregator: "min",
      label: "backend",
      read: readEach((all) => all.filter((one) => one.isServing && !one.breaker.isOpen).length),
    },
    {
      name: "twotier_skipped_routes",
      help: "A back end's REST bindings that cannot be served, or that collide with another route.",
      aggregator: "max",
      label: "backend",
      read: () =>
        Object.fromEntries([...(catalog?.skipped ?? [])].map(([name, all]) => [name, all.length])),
    },
  );

  return {
    async follow(publish, pagePaths) {
      publish(fixed);
      catalog = createCatalog({ fixed, pagePaths, calls, logger, publish });
      await discover(entries, { ...dialing, catalog, known, isHidden });
      // A misspelled item would silently leave its method exposed.
      const names = catalog.served.flatMap(({ service }) => service.methods.map(rpcNameOf));
      for (const { item, pattern } of hidden)
        if (!names.some((name) => pattern.test(name)))
          logger.warn(
            { item },
            "an item of HIDDEN_METHODS matches no method that is served so far",
          );
    },
  };
}
