/**
 * What a method demands at the gateway: a scope such as `users:read`, any valid credential
 * (ACCESS_SIGNED_IN), or no credential (ACCESS_PUBLIC).
 */
export type MethodAccess = { readonly scope: string } | "signed-in" | "anyone";

/** A page is either for internal addresses, or "public": served with no check and no rate limit. */
export type Access = MethodAccess | "internal" | "public";

/**
 * Checks a scope against RFC 6749, section 3.3. A comma is not allowed either, because it separates
 * scopes in lists.
 */
export function isWellFormedScope(text: string): boolean {
  return /^[\x21\x23-\x2b\x2d-\x5b\x5d-\x7e]{1,200}$/.test(text);
}

/** The scope's name, or else the kind of access, for pages and comparisons. */
export function describeAccess(access: MethodAccess): string {
  if (typeof access === "object") return access.scope;
  return access === "anyone" ? "(no credential)" : "(any credential)";
}
