import type pino from "pino";
import { causeOf } from "../core/errors.js";
import { type Exchange, sentStatusOf } from "../http/exchange.js";
import { isPolling } from "../http/observer.js";

/** Writes a request's one log line. It holds no query, header or body: those carry people's data. */
export function logRequest(logger: pino.Logger, exchange: Exchange): void {
  const level = levelOf(exchange);
  if (!logger.isLevelEnabled(level)) return;
  const { head: request, context, error } = exchange;
  logger[level](
    {
      request_id: context.requestId,
      joined_request_ids: context.joinedRequestIds?.split(","),
      trace_id: exchange.traceId,
      principal: context.principal || undefined,
      method: request.method,
      route: exchange.route,
      status: loggedStatusOf(exchange),
      code: exchange.tier.name === "rpc" ? error?.code : undefined,
      reason: error?.reason,
      duration_ms: Math.round((performance.now() - exchange.startedAt) * 100) / 100,
      err: level === "error" ? error?.cause : undefined,
      cause: level === "warn" && error?.cause !== undefined ? causeOf(error) : undefined,
    },
    level === "error" || level === "warn" ? "request failed" : "request",
  );
}

/** gRPC and RPC streams fail with HTTP 200, so these show the status that REST would have given. */
function loggedStatusOf(exchange: Exchange): number | undefined {
  const status = sentStatusOf(exchange);
  const hidesFailure = exchange.tier.name === "rpc" && status === 200;
  return (hidesFailure ? exchange.error?.httpStatus : undefined) ?? status;
}

function levelOf({ error, path }: Exchange): "debug" | "info" | "warn" | "error" {
  if (error?.httpStatus === 500) return "error";
  if (error?.httpStatus === 503) return "warn";
  return isPolling(path) ? "debug" : "info";
}
