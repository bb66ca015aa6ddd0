import { EVERY_SCOPE } from "../gateway/keys/api-key.js";

/**
 * The scopes that are stored for a key that may do everything. A 0.1 gateway may share the table
 * during a release and does not understand the wildcard, so its four scopes are listed too.
 */
export const everyScope: readonly string[] = [
  EVERY_SCOPE,
  "users:read",
  "users:write",
  "calls:read",
  "calls:write",
];
