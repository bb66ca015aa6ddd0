import { unescape as percentDecode } from "node:querystring";
import { type Link, SpanKind, SpanStatusCode, TraceFlags, trace } from "@opentelemetry/api";
import type { Tracer } from "../../kit/index.js";
import type { CallerTracing, CallRecord } from "./domain/ports.js";

// The SDK keeps at most this many links on a span, so a larger batch gets several nested spans.
const LINKS_PER_SPAN = 128;

// The query keys that OpenTelemetry's conventions name, and others that commonly hold a credential.
const SECRET_KEY =
  /^(sig|AWSAccessKeyId|(.*[-_])?(signature|credential|token|secret|password|key|apikey))$/i;

/**
 * Creates spans for the outbound GET and for the later insert of its row. No trace header is sent
 * to the target.
 */
export function createCallerTracing(runInSpan: Tracer["span"]): CallerTracing {
  return {
    traceFetcher: (fetch) => (target, context) => {
      const { url, host } = target;
      const attributes = {
        "http.request.method": "GET",
        "url.full": redacted(target.shown),
        "server.address": host,
        "server.port": Number(url.port) || (url.protocol === "https:" ? 443 : 80),
      };
      return runInSpan("GET", { kind: SpanKind.CLIENT, attributes }, async (span) => {
        const fetched = await fetch(target, context);
        span.setAttribute("http.response.status_code", fetched.statusCode);
        // The call succeeded, but to OpenTelemetry a client span with such a status has failed.
        if (fetched.statusCode >= 400) {
          span.setAttribute("error.type", `${fetched.statusCode}`);
          span.setStatus({ code: SpanStatusCode.ERROR });
        }
        return fetched;
      });
    },

    traceInsert: (insert) => (records) => {
      const links = records.flatMap(linkOf);
      const attributes = { "db.operation.batch.size": records.length };
      const within = (from: number): Promise<void> =>
        from >= links.length
          ? insert(records)
          : runInSpan(
              "store call logs",
              { root: from === 0, attributes, links: links.slice(from, from + LINKS_PER_SPAN) },
              () => within(from + LINKS_PER_SPAN),
            );
      return within(0);
    },

    currentTraceParent() {
      const span = trace.getActiveSpan();
      if (!span?.isRecording()) return undefined;
      return `00-${span.spanContext().traceId}-${span.spanContext().spanId}-01`;
    },
  };
}

/** A URL without its credentials and fragment. */
function redacted(url: string): string {
  return url
    .replace(/#.*/s, "")
    .replace(/^([^/]*\/\/)[^/?]*@/, "$1REDACTED:REDACTED@")
    .replace(/(?<=[?&])([^=&?]*)=[^&]*/g, (pair, key: string) =>
      SECRET_KEY.test(percentDecode(key)) ? `${key}=REDACTED` : pair,
    );
}

function linkOf({ traceParent }: CallRecord): Link[] {
  const [, traceId, spanId] = traceParent?.split("-") ?? [];
  return traceId && spanId
    ? [{ context: { traceId, spanId, traceFlags: TraceFlags.SAMPLED } }]
    : [];
}
