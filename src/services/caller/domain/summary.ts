import type {
  CallFigures,
  SummarizeCallsRequest,
  SummarizeCallsResponse,
} from "../../../gen/caller/v1/caller_pb.js";
import { DomainError, invalidInput, type Plain } from "../../../kit/index.js";
import { readFilter } from "./filter.js";
import type { CallFilter } from "./ports.js";

const MINUTE = 60;
const HOUR = 3600;
const DAY = 86_400;
const MAX_WINDOW_DAYS = 366;
const MAX_BUCKETS = 1000;
const USUAL_BUCKETS = 100;
const LONGEST_ROUND_LENGTH = 7 * DAY;
const ROUND_LENGTHS = [
  ...[1, 5, 15, 30].flatMap((count) => [count, count * MINUTE]),
  ...[1, 3, 6, 12, 24].map((count) => count * HOUR),
].sort((a, b) => a - b);
const NO_CALLS: Plain<CallFigures> = {
  calls: 0n,
  failures: 0n,
  httpErrors: 0n,
  p50Ms: 0,
  p95Ms: 0,
};

type Summary = Plain<SummarizeCallsResponse>;

/** A summary as the store returns it. It has no empty buckets. */
export type StoredSummary = Omit<Summary, "since" | "until" | "bucketSeconds">;

export interface CallSummaries {
  /** Buckets begin at multiples of `bucketSeconds` in Unix time. */
  summarize(filter: CallFilter, bucketSeconds: number): Promise<StoredSummary>;
}

export async function summarize(
  store: CallSummaries,
  request: Plain<SummarizeCallsRequest>,
): Promise<Summary> {
  const filter = readFilter(request);
  const until = filter.until ?? instantAt(Math.floor(Date.now() / 1000) + 1);
  const since = filter.since ?? instantAt(Math.max(0, secondsDown(until) - DAY));
  checkWindow(since, until);

  const [from, to] = [secondsDown(since), secondsUp(until)];
  const bucketSeconds = request.bucketSeconds || roundLengthFor(to - from);
  const starts = bucketStarts(from, to, bucketSeconds);
  const stored = await store.summarize({ ...filter, since, until }, bucketSeconds);
  const figuresAt = new Map(stored.buckets.map(({ start, figures }) => [start, figures]));
  return {
    ...stored,
    since: BigInt(from),
    until: BigInt(to),
    bucketSeconds,
    buckets: starts.map((start) => ({ start, figures: figuresAt.get(start) ?? NO_CALLS })),
  };
}

export function summaryTooSlow(): DomainError {
  const message = "the summary took too long; ask for a shorter window, or for one host";
  return new DomainError("deadline_exceeded", "SUMMARY_TOO_SLOW", message);
}

function checkWindow(since: string, until: string): void {
  // parseInstant writes every time in one fixed format, so text order is also time order.
  if (since >= until) {
    throw invalidInput({ field: "since", message: "must be before until, which defaults to now" });
  }
  if (secondsDown(until) - secondsDown(since) > MAX_WINDOW_DAYS * DAY) {
    const message = `must be at most ${MAX_WINDOW_DAYS} days before until`;
    throw invalidInput({ field: "since", message });
  }
}

function roundLengthFor(windowSeconds: number): number {
  const fits = (length: number): boolean => windowSeconds / length <= USUAL_BUCKETS;
  return ROUND_LENGTHS.find(fits) ?? LONGEST_ROUND_LENGTH;
}

function bucketStarts(from: number, to: number, length: number): bigint[] {
  if (length < 0) throw invalidInput({ field: "bucket_seconds", message: "must not be negative" });
  const first = Math.floor(from / length);
  const count = Math.ceil(to / length) - first;
  if (count > MAX_BUCKETS) {
    const message = `gives ${count} buckets in this window, and the limit is ${MAX_BUCKETS}`;
    throw invalidInput({ field: "bucket_seconds", message });
  }
  return Array.from({ length: count }, (_, index) => BigInt((first + index) * length));
}

function instantAt(seconds: number): string {
  return new Date(seconds * 1000).toISOString().replace("Z", "000Z");
}

function secondsDown(instant: string): number {
  return Date.parse(`${instant.slice(0, 19)}Z`) / 1000;
}

function secondsUp(instant: string): number {
  return secondsDown(instant) + (instant.endsWith(".000000Z") ? 0 : 1);
}
