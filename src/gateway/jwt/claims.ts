import type { JWTPayload } from "jose";
import { EVERY_SCOPE } from "../../kit/core/auth.js";

/**
 * Returns the claim at a path, in which dots lead into nested claims. A name may contain dots
 * itself, as `https://example.com/roles` does, so each dot is tried both ways.
 */
export function claimAt(holder: unknown, path: string): unknown {
  if (typeof holder !== "object" || holder === null) return undefined;
  const claims = holder as Readonly<Record<string, unknown>>;
  if (Object.hasOwn(claims, path)) return claims[path];
  return Object.keys(claims)
    .filter((name) => path.startsWith(`${name}.`))
    .map((name) => claimAt(claims[name], path.slice(name.length + 1)))
    .find((value) => value !== undefined);
}

/** Returns the token's claims that `paths` names. Each is keyed by its path. */
export function pickClaims(payload: JWTPayload, paths: readonly string[]): Record<string, unknown> {
  const entries = paths.map((path) => [path, claimAt(payload, path)]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}

/**
 * Returns the scopes in the named claims, or by default in `scope` or `scp`. Each claim is a string
 * or a list. Only scopes that start with `prefix` count, and the prefix is removed. A `*` is
 * ignored, because only an API key may have the wildcard.
 */
export function scopesIn(
  payload: JWTPayload,
  claims: readonly string[] | undefined,
  prefix: string,
): string[] {
  const values = claims?.map((path) => claimAt(payload, path)) ?? [payload.scope ?? payload.scp];
  return values
    .flatMap((value) => (typeof value === "string" ? value.split(" ") : value))
    .filter((name): name is string => typeof name === "string" && name.startsWith(prefix))
    .map((name) => name.slice(prefix.length))
    .filter((scope) => scope !== "" && scope !== EVERY_SCOPE);
}

/** The token's `sub`, unless it is a number too large to be exact, which two people could share. */
export function subjectOf({ sub }: JWTPayload): string | undefined {
  return isName(sub) && (typeof sub === "string" || Number.isSafeInteger(sub))
    ? String(sub)
    : undefined;
}

/** Names the token's holder. A machine's token may have a `client_id` and no `sub`. */
export function principalOf({ sub, client_id: clientId }: JWTPayload): string | undefined {
  if (isName(sub)) return `jwt:${encode(sub)}`;
  // An encoded subject has no colon, so it can never equal a client's principal.
  return isName(clientId) ? `jwt:client:${encode(clientId)}` : undefined;
}

function isName(value: unknown): value is string | number {
  return typeof value === "number" || (typeof value === "string" && value !== "");
}

function encode(name: string | number): string {
  return encodeURIComponent(String(name).toWellFormed());
}
