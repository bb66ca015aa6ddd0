import type { ApiClient } from "./client.js";

const FIRST_RETRY_MS = 1000;
const LAST_RETRY_MS = 30_000;
// The server sends something at least every 20 s, so a longer silence means a dead connection.
const SILENCE_MS = 50_000;

export interface FeedListener {
  /** Called when users have changed, or may have changed while the stream was closed. */
  onChange(): void;
  onStatus(isLive: boolean): void;
}

/**
 * Follows the users' change feed until `signal` aborts, and reconnects when it breaks. It needs no
 * resume token, since the listener reads its users again whenever a stream begins.
 */
export async function followUsers(
  client: ApiClient,
  listener: FeedListener,
  signal: AbortSignal,
): Promise<void> {
  let retryMs = FIRST_RETRY_MS;
  while (!signal.aborted) {
    const openedAt = performance.now();
    // Every failure is handled alike: report that the feed is down, and retry with backoff.
    await readStream(client, listener, signal).catch(() => {});
    if (signal.aborted) return;
    listener.onStatus(false);
    if (performance.now() - openedAt > LAST_RETRY_MS) retryMs = FIRST_RETRY_MS;
    await new Promise((resolve) => setTimeout(resolve, retryMs));
    retryMs = Math.min(retryMs * 2, LAST_RETRY_MS);
  }
}

/**
 * Reads the server-sent events with fetch, because EventSource cannot send an Authorization header.
 */
async function readStream(
  client: ApiClient,
  listener: FeedListener,
  stop: AbortSignal,
): Promise<void> {
  const silence = new AbortController();
  const watch = (): number => setTimeout(() => silence.abort(), SILENCE_MS);
  let timer = watch();
  try {
    const signal = AbortSignal.any([stop, silence.signal]);
    const { body } = await client.send("users/events", { signal });
    const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
    let unfinished = "";
    let hasBegun = false;
    for (let chunk = await reader?.read(); chunk?.done === false; chunk = await reader?.read()) {
      clearTimeout(timer);
      timer = watch();
      const events = (unfinished + chunk.value).split("\n\n");
      unfinished = events.pop() ?? "";
      for (const name of events.map(nameOf)) {
        const isFirst: boolean = name === "checkpoint" && !hasBegun;
        hasBegun ||= isFirst;
        if (isFirst) listener.onStatus(true);
        if (isFirst || name === "message") listener.onChange();
      }
    }
  } finally {
    clearTimeout(timer);
  }
}

/** An event without a name is a `message`. A comment has no data, and is no event. */
function nameOf(event: string): string | undefined {
  if (!/^data:/m.test(event)) return undefined;
  return /^event: ?(.*)$/m.exec(event)?.[1] ?? "message";
}
