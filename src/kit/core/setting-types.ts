import { parseCidr } from "../../common/addresses.js";

/** How to read one kind of setting. `parse` gives undefined for text that is not of that kind. */
export interface SettingType<Value> {
  /** Completes "X takes …" in an error. */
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

/** Address ranges. A bare address stands for itself. */
export const cidrs: SettingType<string[]> = listOf(
  "ranges such as 10.0.0.0/8 or ::1/128",
  (item) => parseCidr(item) !== undefined,
);

export const originPatterns: SettingType<string[]> = listOf(
  "origins such as https://app.example.com, https://*.example.com or *",
  (item) => item === "*" || /^[a-z][a-z\d+.-]*:\/\/[^/]+$/i.test(item),
);

/** The kinds of setting that a service can declare. */
export const setting = { text, wholeNumber, oneOf, url, listOf, cidrs };
