import { type DescMethod, getOption } from "@bufbuild/protobuf";
import { MethodOptions_IdempotencyLevel as Idempotency } from "@bufbuild/protobuf/wkt";
import { http } from "../../gen/google/api/annotations_pb.js";

/** Whether the proto says that running a method twice does no harm, or serves it as a GET. */
export function isSafeToRepeat(method: DescMethod): boolean {
  return (
    method.idempotency !== Idempotency.IDEMPOTENCY_UNKNOWN ||
    getOption(method, http).pattern.case === "get"
  );
}

/** Tells whether a request may run twice: its method is safe, or it has an idempotency key. */
export function repeatRuleOf(method: DescMethod): (request: { requestId?: unknown }) => boolean {
  if (isSafeToRepeat(method)) return () => true;
  if (hasRequestIdInPath(method)) return () => false;
  return ({ requestId }) => typeof requestId === "string" && requestId !== "";
}

/** In `/v1/requests/{request_id}:approve` it names a resource, and is no idempotency key. */
function hasRequestIdInPath(method: DescMethod): boolean {
  const rule = getOption(method, http);
  return [rule, ...rule.additionalBindings].some(({ pattern }) =>
    /\{request_id[}=]/.test(pattern.case === "custom" ? pattern.value.path : (pattern.value ?? "")),
  );
}
