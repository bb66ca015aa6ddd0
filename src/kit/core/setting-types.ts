import { parseCidr } from "../../common/addresses.js";

/**
 * The type of a setting. `parse` gets the trimmed text of the variable. If it returns undefined,
 * the start fails with an error that names the setting but not its value.
 */
export interface SettingType<Value> {
  /** Describes the valid values. It completes the error message "NAME takes …". */
  readonly takes: string;
  parse(text: string): Value | undefined;
}

export function text(takes: string): SettingType<string> {
  return { takes, parse: (value) => value };
}

export function wholeNumber(min: number, max: number): SettingType<number> {
  return {
    takes: `a whole number from ${min} to ${max}`,
    parse: (value) =>
      /^\d+$/.test(value) && Number(value) >= min && Number(value) <= max
        ? Number(value)
        : undefined,
  };
}

export function oneOf<const Choice extends string>(...choices: Choice[]): SettingType<Choice> {
  return {
    takes: `one of ${choices.join(", ")}`,
    parse: (value) => choices.find((choice) => choice.toLowerCase() === value.toLowerCase()),
  };
}

export function url(...schemes: string[]): SettingType<string> {
  return {
    takes: `a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(" or ")}`,
    parse: (value) =>
      // PostgreSQL's socket form, `user@/database?host=…`, has no host.
      schemes.some((scheme) => value.startsWith(`${scheme}://`)) &&
      URL.canParse(value.replace("@/", "@socket/"))
        ? value
        : undefined,
  };
}

export function listOf(takes: string, accepts: (item: string) => boolean): SettingType<string[]> {
  return {
    takes: `a comma-separated list of ${takes}`,
    parse(value) {
      const items = value.split(/[\s,]+/).filter((item) => item !== "");
      return items.every(accepts) ? items : undefined;
    },
  };
}

export const port: SettingType<number> = wholeNumber(0, 65535);

/** A list of CIDR ranges. An address without a prefix length is a range of one address. */
export const cidrs: SettingType<string[]> = listOf(
  "ranges such as 10.0.0.0/8 or ::1/128",
  (item) => parseCidr(item) !== undefined,
);

export const originPatterns: SettingType<string[]> = listOf(
  "origins such as https://app.example.com, https://*.example.com or *",
  (item) => item === "*" || /^[a-z][a-z\d+.-]*:\/\/[^/]+$/i.test(item),
);

/**
 * The types of setting that a service can declare. An empty variable counts as unset, and an
 * invalid value stops the start.
 *
 * - `text(takes)` accepts any text. `takes` describes it in errors.
 * - `wholeNumber(min, max)` accepts digits only, within those inclusive bounds.
 * - `oneOf(...choices)` accepts one of the choices in any letter case.
 * - `url(...schemes)` accepts a URL with one of the schemes, and gives it as a string.
 * - `listOf(takes, accepts)` accepts items separated by commas or spaces.
 * - `cidrs` accepts a list of IP addresses or CIDR ranges.
 */
export const setting = { text, wholeNumber, oneOf, url, listOf, cidrs };
