import type { ApiClient, RequestOptions } from "./client.js";
import { type ApiError, toApiError } from "./errors.js";

export type Scope = "calls:read" | "calls:write" | "users:read" | "users:write";

const READ_ONE: RequestOptions = { query: { page_size: 1 } };
// The gateway checks the scope first, and then rejects a body that is not an object. So this
// request shows whether a key may write, without reaching a service.
const WRITE_NOTHING: RequestOptions = { method: "POST", body: [] };

const PROBES: readonly (readonly [Scope, string, RequestOptions])[] = [
  ["calls:write", "calls", WRITE_NOTHING],
  ["users:write", "users", WRITE_NOTHING],
  ["calls:read", "calls", READ_ONE],
  ["users:read", "users", READ_ONE],
];

/**
 * Finds a key's scopes by probing the API. Rejects if the key is invalid or the gateway is down.
 * The probes run one at a time, so that a wrong key counts as only one failed login.
 */
export async function findScopes(client: ApiClient): Promise<Scope[]> {
  const scopes: Scope[] = [];
  for (const [scope, path, options] of PROBES) {
    const error = await client.json(path, options).then(() => undefined, toApiError);
    if (error !== undefined && (error.reason === "" || isBadKey(error))) throw error;
    if (error?.reason !== "MISSING_SCOPE") scopes.push(scope);
  }
  return scopes;
}

export function isBadKey({ status, reason }: ApiError): boolean {
  return status === 401 || reason === "TOO_MANY_FAILED_LOGINS";
}

/** The scope that an error says the key lacks, if any. */
export function missingScopeOf({ reason, message }: ApiError): Scope | undefined {
  if (reason !== "MISSING_SCOPE") return undefined;
  return PROBES.map(([scope]) => scope).find((scope) => message.includes(scope));
}
