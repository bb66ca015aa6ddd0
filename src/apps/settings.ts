import { StartupError } from "../domain/errors.js";
import {
  cidrs,
  hostPatterns,
  oneOf,
  originPatterns,
  port,
  type SettingType,
  text,
  url,
  wholeNumber,
} from "./setting-types.js";

interface Definition<Value> {
  readonly type: SettingType<Value>;
  readonly default?: string;
}

const INT32_MAX = 2 ** 31 - 1;

/** Every environment variable that twotier reads itself. docs/configuration.md explains them. */
export const definitions = {
  PORT: { type: port },
  HOST: { type: text("an address to listen on"), default: "127.0.0.1" },
  DATABASE_URL: { type: url("postgres", "postgresql") },
  DATABASE_POOL_SIZE: { type: wholeNumber(1, 1000), default: "10" },
  DATA_DIR: { type: text("a folder"), default: ".twotier" },
  LOG_LEVEL: {
    type: oneOf("trace", "debug", "info", "warn", "error", "fatal", "silent"),
    default: "info",
  },
  CORS_ORIGINS: { type: originPatterns },
  MAX_IN_FLIGHT: { type: wholeNumber(1, 1_000_000), default: "4096" },
  SHUTDOWN_DELAY_MS: { type: wholeNumber(0, 300_000), default: "0" },
  OTEL_EXPORTER_OTLP_ENDPOINT: { type: url("http", "https") },
  OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: { type: url("http", "https") },
  OTEL_SERVICE_NAME: { type: text("a name") },

  CALLER_TIMEOUT_MS: { type: wholeNumber(1, 25_000), default: "2000" },
  CALLER_MAX_BODY_BYTES: { type: wholeNumber(0, INT32_MAX), default: "10485760" },
  CALLER_ALLOW_CIDRS: { type: cidrs },
  CALLER_ALLOW_HOSTS: { type: hostPatterns },
  CALLER_HOST_RATE: { type: wholeNumber(0, INT32_MAX), default: "1000" },
  CALLER_MAX_IN_FLIGHT: { type: wholeNumber(1, 1_000_000), default: "1024" },
  CALLER_JOURNAL_MAX_BYTES: {
    type: wholeNumber(65_536, Number.MAX_SAFE_INTEGER),
    default: "1073741824",
  },
  CALLER_RETENTION_DAYS: { type: wholeNumber(0, 36_500), default: "0" },

  USER_SERVICE_URL: { type: url("http", "https") },
  CALLER_SERVICE_URL: { type: url("http", "https") },
  RATE_LIMIT_PER_MINUTE: { type: wholeNumber(0, INT32_MAX), default: "6000" },
  REDIS_URL: { type: url("redis", "rediss") },
  TRUSTED_PROXIES: { type: cidrs },
  INTERNAL_CIDRS: { type: cidrs },
  JWT_JWKS_URL: { type: url("http", "https") },
  JWT_ISSUER: { type: text("the tokens' iss claim") },
  JWT_AUDIENCE: { type: text("the tokens' aud claim") },
} as const satisfies Record<string, Definition<unknown>>;

type ValueOf<D> =
  D extends Definition<infer Value>
    ? D extends { default: string }
      ? Value
      : Value | undefined
    : never;

export type Settings = {
  readonly [Name in keyof typeof definitions]: ValueOf<(typeof definitions)[Name]>;
};

/** Reads the settings from the environment. An empty variable counts as unset. */
export function readSettings(env: NodeJS.ProcessEnv): Settings {
  const entries = Object.entries<Definition<unknown>>(definitions).map(([name, definition]) => {
    const given = env[name]?.trim() || definition.default;
    return [name, given === undefined ? undefined : parseSetting(name, definition.type, given)];
  });
  return Object.fromEntries(entries) as Settings;
}

/** Parses a setting or a flag. The error leaves the value out, since a URL may hold a password. */
export function parseSetting<Value>(name: string, type: SettingType<Value>, given: string): Value {
  const value = type.parse(given);
  if (value === undefined) throw new StartupError(`${name} takes ${type.takes}`);
  return value;
}

export function requireSetting<Name extends keyof Settings>(
  settings: Settings,
  name: Name,
): NonNullable<Settings[Name]> {
  const value = settings[name];
  if (value === undefined) {
    throw new StartupError(`${name} is not set; it takes ${definitions[name].type.takes}`);
  }
  return value;
}
