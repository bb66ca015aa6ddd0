import { EVERY_SCOPE } from "../gateway/keys/api-key.js";

/**
 * What is stored for a key that may do everything. Gateways of version 0.1 know no wildcard, and
 * may share the table during a release, so the four scopes that they know are spelled out.
 */
export const everyScope: readonly string[] = [
  EVERY_SCOPE,
  "users:read",
  "users:write",
  "calls:read",
  "calls:write",
];
