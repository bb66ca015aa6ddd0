import type { RequestContext } from "../core/context.js";
import { type DomainError, deadlineExceeded } from "../core/errors.js";

/** How long a job's attempt, or the handling of one event, may take. */
export const ATTEMPT_LIMIT_MS = 30_000;

/**
 * Runs `work`, and cancels the context if that takes longer than `limitMs`. It rejects as soon as
 * the context is cancelled for any reason, even if `work` ignores that and never returns.
 */
export async function withTimeLimit(
  context: RequestContext,
  limitMs: number,
  work: () => Promise<unknown>,
): Promise<void> {
  if (context.cancellation !== undefined) throw context.cancellation;
  const timer = setTimeout(() => context.cancel(deadlineExceeded()), limitMs);
  let onCancel: (reason: DomainError) => void = () => {};
  try {
    await new Promise((resolve, reject) => {
      onCancel = reject;
      context.onCancel(onCancel);
      work().then(resolve, reject);
    });
  } finally {
    clearTimeout(timer);
    context.offCancel(onCancel);
  }
}
