import { originPatterns, port, text, wholeNumber } from "../core/setting-types.js";

export const serverSettings = {
  PORT: { type: port },
  HOST: { type: text("an address to listen on"), default: "127.0.0.1" },
  TLS_CERT_FILE: { type: text("a PEM file") },
  TLS_KEY_FILE: { type: text("a PEM file") },
  TLS_CLIENT_CA_FILE: { type: text("a PEM file") },
  CORS_ORIGINS: { type: originPatterns },
  MAX_IN_FLIGHT: { type: wholeNumber(1, 1_000_000), default: "4096" },
  MAX_BODY_BYTES: { type: wholeNumber(1024, 64 * 1024 * 1024), default: "1048576" },
  SHUTDOWN_DELAY_MS: { type: wholeNumber(0, 300_000), default: "0" },
} as const;
