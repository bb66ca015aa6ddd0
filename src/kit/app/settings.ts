import { oneOf, text } from "../core/setting-types.js";
import type { SettingsOf } from "../core/settings.js";
import { databaseSettings } from "../postgres/settings.js";
import { remoteSettings } from "../remote/settings.js";
import { serverSettings } from "../server/settings.js";
import { telemetrySettings } from "../telemetry/settings.js";
import { workerSettings } from "../workers/settings.js";

/** The environment variables of every process. docs/reference/configuration.md explains them. */
export const appSettings = {
  DATA_DIR: { type: text("a folder"), default: ".twotier" },
  LOG_LEVEL: {
    type: oneOf("trace", "debug", "info", "warn", "error", "fatal", "silent"),
    default: "info",
  },
  REST_JSON_NAMES: { type: oneOf("proto", "camel"), default: "proto" },
  ...workerSettings,
  ...serverSettings,
  ...databaseSettings,
  ...remoteSettings,
  ...telemetrySettings,
} as const;

export type Settings = SettingsOf<typeof appSettings>;
