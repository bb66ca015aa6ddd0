import type { JWTPayload } from "jose";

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

/** The scopes in all of `claims`, or else in `scope` or `scp`. Each is one string or a list. */
export function scopesIn(payload: JWTPayload, claims: readonly string[] | undefined): unknown[] {
  const values = claims?.map((path) => claimAt(payload, path)) ?? [payload.scope ?? payload.scp];
  return values.flatMap((value) => (typeof value === "string" ? value.split(" ") : value));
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
