import type { JWTPayload } from "jose";
import { EVERY_SCOPE } from "../../kit/core/auth.js";

/**
 * A claim, with dots for nested ones. A name may hold dots itself, as `https://example.com/roles`
 * does, so each dot is tried both ways.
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

/** The claims that the token has among `paths`, each under its path. */
export function pickClaims(payload: JWTPayload, paths: readonly string[]): Record<string, unknown> {
  const entries = paths.map((path) => [path, claimAt(payload, path)]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}

/**
 * The scopes in all of `claims`, or else in `scope` or `scp`. Each is one string or a list. Only
 * those that start with `prefix` count, and it is removed. A token cannot have the wildcard.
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
  // Encoding leaves no colon in a subject, so no subject can pass for a client.
  return isName(clientId) ? `jwt:client:${encode(clientId)}` : undefined;
}

function isName(value: unknown): value is string | number {
  return typeof value === "number" || (typeof value === "string" && value !== "");
}

function encode(name: string | number): string {
  return encodeURIComponent(String(name).toWellFormed());
}
