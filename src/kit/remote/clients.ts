import type { DescService } from "@bufbuild/protobuf";
import type { Client } from "../core/api.js";
import { readSettings } from "../core/settings.js";
import type { Tracer } from "../core/tracer.js";
import { Balancer } from "./balancer.js";
import { type Dialing, openEndpoint } from "./endpoint.js";
import { NoAnswer } from "./no-answer.js";
import { grpc } from "./protocols.js";
import { createRemoteApi } from "./remote-api.js";
import { serviceUrls, urlSettingOf } from "./settings.js";

/**
 * The URLs of the services in this process, by their full names. A URL is undefined until its
 * service listens.
 */
export type Neighbours = ReadonlyMap<string, string | undefined>;

/** Adds behaviour that is particular to one service, which the kit does not know, to its client. */
export type WrapClient = (service: DescService, client: object) => object;

export interface ClientsOptions extends Dialing {
  readonly env: NodeJS.ProcessEnv;
  readonly neighbours: Neighbours | undefined;
  readonly tracer: Tracer | undefined;
}

/** Returns a function that gives one shared client for each service, however often it is called. */
export function createClients(
  options: ClientsOptions,
  wrap: WrapClient = (_service, client) => client,
): <Service extends DescService>(service: Service) => Client<Service> {
  const clients = new Map<DescService, unknown>();
  return <Service extends DescService>(service: Service) => {
    if (!clients.has(service)) clients.set(service, wrap(service, openClient(service, options)));
    return clients.get(service) as Client<Service>;
  };
}

/**
 * Returns a typed client of another service. It uses the service in this process if there is one,
 * and otherwise the service's URL setting.
 */
export function openClient<Service extends DescService>(
  service: Service,
  options: ClientsOptions,
): Client<Service> {
  const { typeName } = service;
  const { env, neighbours, tracer } = options;
  const balancerAt = (urls: readonly string[]): Balancer =>
    new Balancer(urls.map((url) => openEndpoint(url, typeName, options)));

  const setting = urlSettingOf(service);
  const configured = neighbours?.has(typeName)
    ? undefined
    : readSettings({ [setting]: { type: serviceUrls, required: true } }, env)[setting];
  let balancer = configured && balancerAt(configured);

  const call: Balancer["call"] = (policy, attempt) => {
    if (balancer === undefined) {
      const url = neighbours?.get(typeName);
      if (url === undefined) throw new NoAnswer(new Error(`${typeName} has not started`));
      balancer = balancerAt([url]);
    }
    return balancer.call(policy, attempt);
  };
  return createRemoteApi(service, { balancerOf: () => ({ call }), protocol: grpc, tracer });
}
