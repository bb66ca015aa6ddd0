import { type Context, context, createContextKey, trace } from "@opentelemetry/api";

/*
 * Work that several requests share, such as a batch's statement, belongs in each of their traces.
 * It runs in one request's trace context, which lists the others, and the tracer copies every span
 * into those.
 */

const JOINED = createContextKey("twotier joined traces");
const NONE: readonly Context[] = [];

type Listing = () => readonly Context[];

/** The other traces that work in this context also belongs to. */
export function joinedTo(active: Context): readonly Context[] {
  return (active.getValue(JOINED) as Listing | undefined)?.() ?? NONE;
}

/**
 * Returns a context that is joined to other traces. `list` is called only when a span is created.
 */
export function withJoined(active: Context, list: Listing): Context {
  return active.setValue(JOINED, list);
}

export function isRecorded(active: Context): boolean {
  return trace.getSpan(active)?.isRecording() === true;
}

/** Appends to `traces` each trace in which the current work is being recorded. */
export function collectTraces(traces: Context[]): void {
  const active = context.active();
  if (isRecorded(active)) traces.push(active);
  for (const other of joinedTo(active)) if (isRecorded(other)) traces.push(other);
}

export function runInTraces<Result>(traces: readonly Context[], work: () => Result): Result {
  const [first, ...others] = traces;
  if (first === undefined) return work();
  const shared = withJoined(first, () => others);
  return context.with(shared, work);
}
