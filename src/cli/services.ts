import type { KnownService } from "../gateway/start-gateway.js";
import type { ServiceDefinition } from "../kit/index.js";

/** The services that ship with twotier. Each is loaded on demand, which keeps a process small. */
export const builtIn = {
  user: async (): Promise<ServiceDefinition> =>
    (await import("../services/user/service.js")).default,
  caller: async (): Promise<ServiceDefinition> =>
    (await import("../services/caller/service.js")).default,
};

/** What the gateway needs to know about the built-in services. */
export async function builtInAtGateway(): Promise<KnownService[]> {
  const { userAtGateway } = await import("../services/user/gateway.js");
  const { CallerService } = await import("../gen/caller/v1/caller_pb.js");
  return [userAtGateway, { service: CallerService }];
}
