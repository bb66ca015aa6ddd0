import type { OutgoingHttpHeaders } from "node:http";

/** On every reply. Pages set a content policy of their own; HSTS belongs to whatever ends TLS. */
export const securityHeaders: OutgoingHttpHeaders = {
  "content-security-policy": "default-src 'none'; frame-ancestors 'none'",
  "referrer-policy": "no-referrer",
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY",
};
