import { DomainError } from "./errors.js";

/**
 * Who is calling, as the gateway verified it. A person is an `issuer` and a `subject` together.
 *
 * If a token's claims or scopes are too large to send to a service, they are left out. Reading them
 * then throws `permission_denied`, so a handler never decides on a partial list.
 */
export interface Auth {
  /** Names the caller in logs and rate limits, such as `jwt:ada` or `key:7`. */
  readonly principal: string;
  /** The token's `iss`. An API key has none. */
  readonly issuer: string | undefined;
  /** The token's `sub`. An API key has none, and a machine's token may have none. */
  readonly subject: string | undefined;
  /** The token's claims that JWT_FORWARD_CLAIMS names. Empty for an API key. */
  readonly claims: Readonly<Record<string, unknown>>;
  /** The credential's scopes, without JWT_SCOPE_PREFIX. An API key with every scope has `*`. */
  readonly scopes: readonly string[];
  /** Whether the credential has this scope. An API key with `*` has them all. */
  hasScope(scope: string): boolean;
}

/** The data of an Auth. `claims` and `scopes` are empty by default, and null if they were left out. */
export interface AuthFields {
  readonly principal: string;
  readonly issuer?: string | undefined;
  readonly subject?: string | undefined;
  readonly claims?: Auth["claims"] | null;
  readonly scopes?: Auth["scopes"] | null;
}

/** As an API key's scope, this stands for every scope, including those of later services. */
export const EVERY_SCOPE = "*";

/** The result is frozen, because the requests of one caller share it. */
export function createAuth(fields: AuthFields): Auth {
  const { principal, issuer, subject, claims = {}, scopes = [] } = fields;
  const auth: Auth = {
    principal,
    issuer,
    subject,
    claims: Object.freeze(claims ?? {}),
    scopes: Object.freeze(scopes ?? []),
    hasScope: (scope) =>
      auth.scopes.includes(scope) || (issuer === undefined && auth.scopes.includes(EVERY_SCOPE)),
  };
  if (claims === null) throwWhenRead(auth, "claims");
  if (scopes === null) throwWhenRead(auth, "scopes");
  return Object.freeze(auth);
}

function throwWhenRead(auth: Auth, name: "claims" | "scopes"): void {
  Object.defineProperty(auth, name, {
    enumerable: false,
    get() {
      const message = `this method needs the credential's ${name}, which are too large to forward`;
      throw new DomainError("permission_denied", "CREDENTIAL_TOO_LARGE", message);
    },
  });
}
