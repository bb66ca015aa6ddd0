import { hostNotAllowed, targetUnreachable } from "../domain/errors.js";
import type { Fetcher } from "../domain/ports.js";
import { hostOf, printable } from "../domain/target.js";
import { CallDeadline } from "./call-deadline.js";
import { firstHop, nextHop, refererOf, shownUrl } from "./hop.js";
import { createSender, type SenderOptions } from "./sender.js";
import { basicAuthOf } from "./url-parts.js";

const MAX_REDIRECTS = 9;
const MAX_CONTENT_TYPE_LENGTH = 256;

export interface FetcherOptions extends SenderOptions {
  readonly timeoutMs: number;
  /** Checks the host of each redirect. The domain layer checks the first host. */
  readonly allowsHost: (host: string) => boolean;
}

export interface Outbound {
  readonly fetch: Fetcher;
  /** The number of replies with ambiguous framing since the process started. */
  doubtfulReplies(): number;
  close(): void;
}

/** The outbound HTTP client. docs/reference/caller.md lists its behaviour. */
export function createFetcher(options: FetcherOptions): Outbound {
  const { timeoutMs, allowsHost } = options;
  let doubtfulReplies = 0;
  const sender = createSender(options, () => (doubtfulReplies += 1));

  const fetch: Fetcher = async (target, context) => {
    const deadline = new CallDeadline(timeoutMs, context);
    try {
      let hop = firstHop(target);
      let authorization = basicAuthOf(hop.url);
      let referer: string | undefined;
      for (let redirectCount = 0; redirectCount <= MAX_REDIRECTS; redirectCount++) {
        const answer = await sender.send(hop, { authorization, referer }, deadline);
        if (answer.location === "") {
          return {
            statusCode: answer.statusCode,
            bodyLength: answer.bodyLength,
            finalUrl: shownUrl(hop),
            redirectCount,
            contentType: printable(answer.contentType, MAX_CONTENT_TYPE_LENGTH),
            timings: deadline.timings,
            tlsExpiresAt: answer.tlsExpiresAt,
          };
        }
        const next = nextHop(hop, answer.location);
        if (!allowsHost(hostOf(next.url))) throw hostNotAllowed(hostOf(next.url));
        const sameOrigin = next.url.origin === hop.url.origin;
        authorization = basicAuthOf(next.url) ?? (sameOrigin ? authorization : undefined);
        referer = refererOf(hop, next);
        hop = next;
      }
      throw targetUnreachable(`more than ${MAX_REDIRECTS} redirects in a row`);
    } finally {
      deadline.end();
    }
  };

  return { fetch, doubtfulReplies: () => doubtfulReplies, close: sender.close };
}
