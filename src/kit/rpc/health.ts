import { setTimeout as sleep } from "node:timers/promises";
import {
  Health,
  HealthCheckResponse_ServingStatus as Status,
} from "../../gen/health/v1/health_pb.js";
import type { Api } from "../core/api.js";
import { DomainError } from "../core/errors.js";
import type { RpcBinding } from "./tier.js";

const WATCH_INTERVAL_MS = 500;

/** `grpc.health.v1.Health`. The empty name, which means the whole server, and `serviceName` share one status. */
export function healthBinding(serviceName: string, isReady: () => Promise<boolean>): RpcBinding {
  async function statusOf(service: string): Promise<Status> {
    if (service !== "" && service !== serviceName) return Status.SERVICE_UNKNOWN;
    return (await isReady()) ? Status.SERVING : Status.NOT_SERVING;
  }

  const api: Api<typeof Health> = {
    async check({ service }) {
      const status = await statusOf(service);
      if (status !== Status.SERVICE_UNKNOWN) return { status };
      throw new DomainError("not_found", "UNKNOWN_SERVICE", "unknown service");
    },
    async list() {
      const health = {
        $typeName: "grpc.health.v1.HealthCheckResponse",
        status: await statusOf(""),
      } as const;
      return { statuses: { "": health, [serviceName]: health } };
    },
    async *watch({ service }, context) {
      let last: Status | undefined;
      for (;;) {
        const status = await statusOf(service);
        if (status !== last) yield { status };
        if (context.cancellation !== undefined) return;
        last = status;
        // A cancellation ends the wait early, and the loop then sends one last status.
        await sleep(WATCH_INTERVAL_MS, undefined, { signal: context.signal }).catch(() => {});
      }
    },
  };
  return { service: Health, api };
}
