import { fromBinary } from "@bufbuild/protobuf";
import {
  Health,
  HealthCheckResponseSchema,
  HealthCheckResponse_ServingStatus as Status,
} from "../../gen/health/v1/health_pb.js";
import { RequestContext } from "../core/context.js";
import { pathOf } from "../rpc/tier.js";
import { grpc } from "./protocols.js";
import type { Replica } from "./replica.js";
import { sendUnary } from "./send-unary.js";

const TIMEOUT_MS = 1000;
// An empty message asks about the server as a whole.
const QUESTION = grpc.bodyOf(new Uint8Array());

/** Calls `grpc.health.v1.Health/Check`. A server that does not implement it counts as serving. */
export async function checkHealth(replica: Replica): Promise<boolean> {
  const headers = grpc.headersOf(pathOf(Health.method.check), TIMEOUT_MS);
  const call = { headers, context: new RequestContext(""), deadline: Date.now() + TIMEOUT_MS };
  try {
    const answer = grpc.read(await sendUnary(replica, call, QUESTION));
    if (answer instanceof Error) return answer.code !== "unavailable";
    return fromBinary(HealthCheckResponseSchema, answer).status !== Status.NOT_SERVING;
  } catch {
    return false;
  }
}
