import type { DescService } from "@bufbuild/protobuf";
import type { Api } from "../domain/api.js";
import type { Route } from "../rest/route.js";
import { healthBinding } from "../rpc/health.js";
import { reflectionBindings } from "../rpc/reflection.js";
import { createRpcTier } from "../rpc/tier.js";
import type { Parts } from "./app.js";

/** Serves one Api on both tiers, with gRPC health and reflection beside it. */
export function bothTiers<Service extends DescService>(
  service: Service,
  routes: readonly Route[],
  api: Api<Service>,
): Pick<Parts, "rest" | "createRpc"> {
  return {
    rest: [{ routes, api }],
    createRpc(isReady) {
      const health = healthBinding(service.typeName, isReady);
      return createRpcTier({
        bindings: [{ service, api }, health, ...reflectionBindings([service, health.service])],
      });
    },
  };
}
