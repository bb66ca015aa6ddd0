import { StartupError } from "./errors.js";
import type { SettingType } from "./setting-types.js";

export interface SettingDefinition<Value = unknown> {
  readonly type: SettingType<Value>;
  /** The default value, written as it would be in the environment. */
  readonly default?: string;
  /** If true, the start fails when the variable is not set. */
  readonly required?: boolean;
}

/** Environment variables by name. */
export type SettingDefinitions = Readonly<Record<string, SettingDefinition>>;

/**
 * The parsed values of a set of setting definitions, by name. A value may be undefined unless its
 * definition has a `default` or is `required`.
 */
export type SettingsOf<Definitions extends SettingDefinitions> = {
  readonly [Name in keyof Definitions]: Definitions[Name] extends SettingDefinition<infer Value>
    ? Definitions[Name] extends { default: string } | { required: true }
      ? Value
      : Value | undefined
    : never;
};

/** Reads settings from the environment. An empty variable counts as unset. */
export function readSettings<Definitions extends SettingDefinitions>(
  definitions: Definitions,
  env: NodeJS.ProcessEnv,
): SettingsOf<Definitions> {
  const entries = Object.entries(definitions).map(([name, definition]) => {
    const given = env[name]?.trim() || definition.default;
    if (given === undefined && definition.required) throw notSet(name, definition.type);
    return [name, given === undefined ? undefined : parseSetting(name, definition.type, given)];
  });
  return Object.fromEntries(entries) as SettingsOf<Definitions>;
}

/** Parses a setting or a flag. The error leaves the value out, since a URL may hold a password. */
export function parseSetting<Value>(name: string, type: SettingType<Value>, given: string): Value {
  const value = type.parse(given);
  if (value === undefined) throw new StartupError(`${name} takes ${type.takes}`);
  return value;
}

export function notSet(name: string, type: SettingType<unknown>): StartupError {
  return new StartupError(`${name} is not set; it takes ${type.takes}`);
}
