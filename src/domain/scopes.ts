/** What a credential may be allowed to do. */
export const scopes = ["users:read", "users:write", "calls:read", "calls:write"] as const;

export type Scope = (typeof scopes)[number];

export function isScope(text: unknown): text is Scope {
  return scopes.some((scope) => scope === text);
}

/** What a route demands at the gateway: a scope, an internal address, or nothing. */
export type Access = Scope | "internal" | "public";
