import { type DomainError, toDomainError } from "../../../kit/index.js";
import type { CallerApi } from "./api.js";
import { createCallIds } from "./call-id.js";
import { hostNotAllowed, hostThrottled, tooManyCalls } from "./errors.js";
import type { Fetched, Fetcher, RecordCall } from "./ports.js";
import type { CallStats, RefusalReason } from "./stats.js";
import { parseTarget } from "./target.js";
import { roundMs, zeroTimings } from "./timings.js";

export interface CallExternalOptions {
  readonly fetcher: Fetcher;
  /** If this is undefined, calls are not logged. */
  readonly record: RecordCall | undefined;
  readonly allowsHost: (host: string) => boolean;
  readonly hostRate: number;
  /** Whether one more call to a host keeps within `hostRate`. */
  readonly takeToken: (host: string) => boolean | Promise<boolean>;
  readonly maxInFlight: number;
  readonly currentTraceParent?: () => string | undefined;
}

const NO_ANSWER: Fetched = {
  statusCode: 0,
  bodyLength: 0,
  finalUrl: "",
  redirectCount: 0,
  contentType: "",
  timings: zeroTimings(),
  tlsExpiresAt: 0,
};

/**
 * Implements CallExternal. It checks the limits, makes the call, and records it before replying,
 * whether it succeeded or failed.
 */
export function createCallExternal(options: CallExternalOptions): {
  callExternal: CallerApi["callExternal"];
  stats(): CallStats;
} {
  const { fetcher, record, allowsHost, hostRate, takeToken, maxInFlight, currentTraceParent } =
    options;
  const nextId = createCallIds();
  const refusals: Record<RefusalReason, number> = {
    ADDRESS_NOT_ALLOWED: 0,
    HOST_NOT_ALLOWED: 0,
    HOST_THROTTLED: 0,
    TOO_MANY_CALLS: 0,
  };
  let callsInFlight = 0;

  function counted(error: DomainError): DomainError {
    if (error.reason in refusals) refusals[error.reason as RefusalReason] += 1;
    return error;
  }

  const callExternal: CallerApi["callExternal"] = async (request, context) => {
    const target = parseTarget(request.url);
    const { host } = target;
    const began = performance.now();
    const allowed = allowsHost(host);
    // Calls rejected by a limit are not recorded, so that a flood cannot fill the journal.
    if (callsInFlight >= maxInFlight) throw counted(tooManyCalls(maxInFlight));
    // The call is counted before it waits for a token, so that a shutdown waits for it too.
    callsInFlight += 1;
    const hasToken = !allowed || takeToken(host);
    if (hasToken !== true && !(await hasToken)) {
      callsInFlight -= 1;
      throw counted(hostThrottled(host, hostRate));
    }

    const startedAt = Date.now();
    const id = nextId(startedAt);
    const traceParent = currentTraceParent?.();
    let fetched = NO_ANSWER;
    let failure: DomainError | undefined;
    try {
      if (!allowed) throw hostNotAllowed(host);
      fetched = await fetcher(target, context);
    } catch (error) {
      failure = counted(toDomainError(error));
    } finally {
      callsInFlight -= 1;
    }

    const durationMs = roundMs(performance.now() - began);
    const { statusCode, bodyLength, finalUrl, redirectCount, contentType, timings } = fetched;
    await record?.({
      id,
      startedAt,
      url: target.shown,
      host,
      statusCode,
      bodyLength,
      durationMs,
      finalUrl,
      redirectCount,
      contentType,
      timings,
      tlsExpiresAt: fetched.tlsExpiresAt,
      errorReason: failure?.reason,
      errorMessage: failure?.message,
      traceParent,
    });
    if (failure !== undefined) throw failure;
    return {
      statusCode,
      bodyLength,
      callId: id,
      durationMs,
      finalUrl,
      redirectCount,
      contentType,
      timings,
      tlsExpiresAt: BigInt(fetched.tlsExpiresAt),
    };
  };

  return { callExternal, stats: () => ({ callsInFlight, refusals: { ...refusals } }) };
}
