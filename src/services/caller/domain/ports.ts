import type { Timings } from "../../../gen/caller/v1/caller_pb.js";
import type { Plain, RequestContext } from "../../../kit/index.js";
import type { CallTarget } from "./target.js";

export type CallTimings = Plain<Timings>;

/** What a target answered. Its text is safe to store and to show. */
export interface Fetched {
  readonly statusCode: number;
  readonly bodyLength: number;
  readonly finalUrl: string;
  readonly redirectCount: number;
  readonly contentType: string;
  readonly timings: CallTimings;
  /** When the server's certificate expires, in Unix seconds. It is 0 without TLS. */
  readonly tlsExpiresAt: number;
}

/** Sends the GET and follows redirects. Rejects with a DomainError. */
export type Fetcher = (target: CallTarget, context: RequestContext) => Promise<Fetched>;

/** One call, as it is logged. This is also the journal's format: see docs/internals/journal.md. */
export interface CallRecord extends Fetched {
  readonly id: string;
  /** Epoch milliseconds. */
  readonly startedAt: number;
  readonly url: string;
  readonly host: string;
  readonly durationMs: number;
  readonly errorReason?: string;
  readonly errorMessage?: string;
  /** The W3C trace context of the call. It stays in the journal; the table has no such column. */
  readonly traceParent?: string;
}

/** Queues a record for storage. It never rejects, and never waits for the database. */
export type RecordCall = (record: CallRecord) => Promise<void>;

/** Stores all of the records or none. A record that is already stored is skipped. */
export type InsertCalls = (records: readonly CallRecord[]) => Promise<void>;

/**
 * Thrown by InsertCalls when the database rejects a record, so retrying the same batch cannot
 * succeed.
 */
export class RecordsRefused extends Error {}

export interface StoredCall extends Omit<CallRecord, "host" | "traceParent"> {
  /** `startedAt` as RFC 3339 in UTC, with the microseconds that paging needs. */
  readonly instant: string;
}

/** Times are RFC 3339 in UTC. */
export interface CallFilter {
  readonly host: string | undefined;
  readonly statusCode: number | undefined;
  readonly failed: boolean | undefined;
  readonly since: string | undefined;
  readonly until: string | undefined;
}

export type CallPosition = Pick<StoredCall, "instant" | "id">;

export interface CallHistory {
  get(id: string): Promise<StoredCall | undefined>;
  /** Newest first. */
  list(filter: CallFilter, after: CallPosition | undefined, limit: number): Promise<StoredCall[]>;
}

/** The hooks through which tracing wraps the caller. */
export interface CallerTracing {
  /**
   * Wraps the outbound GET in a span. Record `target.shown`, because `target.url` may hold a
   * password.
   */
  traceFetcher(fetcher: Fetcher): Fetcher;
  /** Wraps a batch insert in a span that links to each record's `traceParent`. */
  traceInsert(insert: InsertCalls): InsertCalls;
  /** Returns the active span as a `traceparent` value. It is called when a call begins. */
  currentTraceParent(): string | undefined;
}
