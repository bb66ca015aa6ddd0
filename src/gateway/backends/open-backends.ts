import type { Wiring } from "../../kit/app/start-app.js";
import { readSettings } from "../../kit/core/settings.js";
import { openBackendTls } from "../../kit/remote/backend-tls.js";
import { openEndpoint } from "../../kit/remote/endpoint.js";
import type { Replica } from "../../kit/remote/replica.js";
import { serviceUrls, urlSettingOf } from "../../kit/remote/settings.js";
import { createCatalog } from "./catalog.js";
import { discover } from "./discovery.js";
import { type KnownService, type Served, serve } from "./served.js";
import { backendSettings, entryOf } from "./settings.js";

export interface Backends {
  /**
   * Calls `publish` with what there is to serve, now and after each change. `publish` may throw to
   * refuse a change. No back end may have a route at one of `pagePaths`.
   */
  follow(publish: (served: readonly Served[]) => void, pagePaths: readonly string[]): Promise<void>;
}

/** The gateway's back ends: the known services at their own URL settings, and BACKEND_URLS. */
export async function openBackends(
  wiring: Wiring,
  known: readonly KnownService[],
): Promise<Backends> {
  const { env, logger, cleanup } = wiring;
  const tracer = wiring.tracing?.tracer;
  const entries = [...new Set(readSettings(backendSettings, env).BACKEND_URLS)].map(entryOf);
  const tls = await openBackendTls(env, logger, cleanup.add);
  const dialing = { tls, logger, onStop: cleanup.add };

  const fixed = known.flatMap((one) => {
    const name = urlSettingOf(one.service);
    const definition = { type: serviceUrls, required: entries.length === 0 };
    const urls = readSettings({ [name]: definition }, env)[name];
    const endpoints = urls?.map((url) => openEndpoint(url, one.service.typeName, dialing));
    return endpoints ? [serve(one, { endpoints, isGrpcOnly: false }, tracer)] : [];
  });

  let current: readonly Served[] = fixed;
  const readEach = (measure: (replicas: Replica[]) => number) => (): Record<string, number> =>
    Object.fromEntries(
      current.map(({ service, endpoints }) => [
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
  );

  return {
    async follow(publishTo, pagePaths) {
      function publish(served: readonly Served[]): void {
        publishTo(served);
        current = served;
      }
      publish(fixed);
      const catalog = createCatalog({ fixed, pagePaths, tracer, publish });
      await discover(entries, { ...dialing, catalog, known });
    },
  };
}
