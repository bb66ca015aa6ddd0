/**
 * Drizzle wraps each failure of the database in an error of its own, whose message lists the
 * statement's values. This returns the failure itself, so that an outage stays a 503 and no value
 * reaches the log. Any other error is returned as it is.
 */
export function unwrapOrmError(error: unknown): unknown {
  const isWrapper = error instanceof Error && "query" in error && "params" in error;
  return isWrapper && error.cause instanceof Error ? error.cause : error;
}
