import { StartupError } from "../../core/errors.js";
import type { Parameters } from "./parse.js";

export type Warn = (parameter: string, problem: string) => void;

/**
 * Reading a parameter removes it, so the parameters that are left at the end are the unknown ones.
 */
export interface ParameterReader {
  /** An empty value counts as unset. */
  text(name: string): string | undefined;
  choice<const Choice extends string>(name: string, ...choices: Choice[]): Choice | undefined;
  wholeNumber(name: string): number | undefined;
  /** A duration as Go writes it, such as 1h30m. */
  durationMs(name: string): number | undefined;
  readonly warn: Warn;
}

const UNIT_MS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
// As in libpq, an empty value is an error for these. Otherwise an unfilled template variable would
// silently select the insecure default.
const NEVER_EMPTY = ["sslmode", "channel_binding"];
const ANY_CASE = /^ssl_(min|max)_protocol_version$/;
/** The longest delay that setTimeout accepts. Node fires a longer timer at once. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

export function wrongParameter(name: string, takes: string): StartupError {
  return new StartupError(`DATABASE_URL: ${name} takes ${takes}`);
}

export function createReader(parameters: Parameters, warn: Warn): ParameterReader {
  function text(name: string): string | undefined {
    const value = parameters.get(name);
    parameters.delete(name);
    return value || undefined;
  }

  function matching(name: string, pattern: RegExp, takes: string): string | undefined {
    const value = text(name);
    if (value === undefined || pattern.test(value)) return value;
    warn(name, `it takes ${takes}`);
    return undefined;
  }

  return {
    text,
    warn,
    choice(name, ...choices) {
      const ifEmpty = NEVER_EMPTY.includes(name) && parameters.has(name) ? "" : undefined;
      const value = text(name) ?? ifEmpty;
      const spelling = ANY_CASE.test(name) ? value?.replace(/^tlsv/i, "TLSv") : value;
      const chosen = choices.find((choice) => choice === spelling);
      if (chosen !== spelling) throw wrongParameter(name, `one of ${choices.join(", ")}`);
      return chosen;
    },
    wholeNumber(name) {
      const value = matching(name, /^\s*-?\d+\s*$/, "a whole number");
      return value === undefined ? undefined : Math.max(Number(value), 0);
    },
    durationMs(name) {
      const value = matching(name, /^(0|(\d+(\.\d+)?(ms|s|m|h))+)$/, "a duration such as 1h30m");
      if (value === undefined) return undefined;
      let total = 0;
      for (const [, count, unit = ""] of value.matchAll(/([\d.]+)(ms|s|m|h)/g)) {
        total += Number(count) * (UNIT_MS[unit] ?? 0);
      }
      return Math.min(total, LONGEST_TIMER_MS) || undefined;
    },
  };
}
