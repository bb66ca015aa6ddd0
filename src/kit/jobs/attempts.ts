import { propagation, ROOT_CONTEXT, SpanKind, context as traceContext } from "@opentelemetry/api";
import type { Job } from "graphile-worker";
import { Counter } from "prom-client";
import { RequestContext } from "../core/context.js";
import { toDomainError } from "../core/error-mapping.js";
import { causeOf, type DomainError, type ErrorCode } from "../core/errors.js";
import { JOBS } from "./schema.js";
import type { Payload } from "./store.js";
import type { JobTarget } from "./targets.js";
import { ATTEMPT_LIMIT_MS, withTimeLimit } from "./time-limit.js";
import type { JobWiring } from "./wiring.js";

/** A retry cannot fix these errors. */
const PERMANENT: ReadonlySet<ErrorCode> = new Set([
  "invalid_argument",
  "not_found",
  "already_exists",
  "permission_denied",
  "failed_precondition",
  "out_of_range",
  "unauthenticated",
]);
// During a rollout, an old replica of another service does not know a new method yet. This many
// attempts take about ten minutes.
const UNIMPLEMENTED_ATTEMPTS = 7;

// The engine's permanently_fail_jobs cannot be used here, because it skips a job that is running.
const GIVE_UP = `UPDATE ${JOBS}._private_jobs SET max_attempts = attempts WHERE id = $1`;
// When a new job takes the key of a running one, the engine clears the old job's key and uses up
// its attempts. The new job is its retry, so the old one must not be kept as failed.
const DELETE_IF_REPLACED = `DELETE FROM ${JOBS}._private_jobs WHERE id = $1 AND key IS NULL`;

/** Returns a function that makes one attempt of a job, logs and counts it, and returns its error. */
export function createAttempts(
  { database, store, logger, metrics, tracer, principal }: JobWiring,
  targetNamed: (method: string) => JobTarget,
): (job: Job) => Promise<DomainError | undefined> {
  const attempts = new Counter({
    name: "twotier_job_attempts_total",
    help: "Finished attempts of jobs, by outcome: ok, retry or failed.",
    labelNames: ["method", "outcome"],
    registers: [metrics.registry],
  });

  function call({ method, request }: Payload, context: RequestContext): Promise<void> {
    context.deadline = Date.now() + ATTEMPT_LIMIT_MS;
    const bytes = new Uint8Array(Buffer.from(request, "base64"));
    return withTimeLimit(context, ATTEMPT_LIMIT_MS, () => targetNamed(method)(bytes, context));
  }

  return async (job) => {
    const payload = job.payload as Payload;
    const { method, requestId } = payload;
    const context = new RequestContext(requestId);
    context.principal = principal;
    const startedAt = performance.now();
    let traceId: string | undefined;
    let error: DomainError | undefined;
    try {
      if (tracer === undefined) await call(payload, context);
      else {
        const attributes = {
          "rpc.method": method,
          "twotier.request_id": requestId,
          "twotier.job.id": job.id,
          "twotier.job.attempt": job.attempts,
        };
        await traceContext.with(propagation.extract(ROOT_CONTEXT, payload.trace ?? {}), () =>
          tracer.span(method, { kind: SpanKind.CONSUMER, attributes }, (span) => {
            traceId = span.spanContext().traceId;
            return call(payload, context);
          }),
        );
      }
    } catch (thrown) {
      error = toDomainError(thrown);
    }

    const outcome = error === undefined ? "ok" : isFinal(error, job) ? "failed" : "retry";
    attempts.inc({ method, outcome });
    const isBug = error?.httpStatus === 500;
    const fields = {
      request_id: requestId,
      trace_id: traceId,
      principal,
      job_id: job.id,
      attempt: job.attempts,
      route: `/${method}`,
      code: error?.code,
      reason: error?.reason,
      duration_ms: Math.round((performance.now() - startedAt) * 100) / 100,
      err: isBug ? error?.cause : undefined,
      cause: error && describe(error),
    };
    if (outcome === "ok") logger.info(fields, "job");
    else if (outcome === "retry") {
      logger[isBug ? "error" : "warn"](fields, "job will be retried");
      if (job.key !== null)
        await store.query(database, DELETE_IF_REPLACED, [job.id]).catch(() => {});
    } else {
      logger.error(fields, "job failed");
      // If this fails because the database is down, the job gets one more attempt, which does no harm.
      await store.query(database, GIVE_UP, [job.id]).catch(() => {});
    }
    return error;
  };
}

function isFinal({ code }: DomainError, { attempts, max_attempts }: Job): boolean {
  if (code === "unimplemented" && attempts >= UNIMPLEMENTED_ATTEMPTS) return true;
  return PERMANENT.has(code) || attempts >= max_attempts;
}

/** Describes an error in one line of up to 500 characters, without any that PostgreSQL rejects. */
export function describe(error: DomainError): string {
  const problems = error.details.map(({ field, message }) => `; ${field} ${message}`).join("");
  const text = `${error.reason}: ${causeOf(error)}${problems}`;
  return text
    .slice(0, 500)
    .toWellFormed()
    .replace(/\p{Cc}+/gu, " ");
}
