/** What a route demands at the gateway: a scope such as `users:read`, an internal address, or nothing. */
export type Access = { readonly scope: string } | "internal" | "public";

/** OAuth 2.0's scope token (RFC 6749, section 3.3), less the comma that separates a list of them. */
export function isWellFormedScope(text: string): boolean {
  return /^[\x21\x23-\x2b\x2d-\x5b\x5d-\x7e]{1,200}$/.test(text);
}
