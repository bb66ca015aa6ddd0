import type { OutgoingHttpHeaders } from "node:http";

/**
 * These are sent with every reply. Pages set their own content security policy. HSTS is left to the
 * server that terminates TLS.
 */
export const securityHeaders: OutgoingHttpHeaders = {
  "content-security-policy": "default-src 'none'; frame-ancestors 'none'",
  "referrer-policy": "no-referrer",
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY",
};
