/** Who is calling, as the gateway verified it. */
export interface Auth {
  /** Names the caller in logs, rate limits and idempotency keys, such as `jwt:ada`. */
  readonly principal: string;
  /** The token's `iss`. An API key has none. */
  readonly issuer: string | undefined;
  /** The token's `sub`. An API key has none. */
  readonly subject: string | undefined;
  /** The token's claims that JWT_FORWARD_CLAIMS names. Empty for an API key. */
  readonly claims: Readonly<Record<string, unknown>>;
  readonly scopes: readonly string[];
  hasScope(scope: string): boolean;
}
