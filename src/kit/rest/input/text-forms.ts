import { type DescMessage, fromJson } from "@bufbuild/protobuf";
import { SMALL_BODY_BYTES } from "../../http/body-limit.js";
import { InvalidValue } from "./scalars.js";

/**
 * Returns a Timestamp, Duration or FieldMask in the form that protobuf's JSON uses, or the reason
 * why it is invalid.
 */
export function readTextForm(type: DescMessage, value: unknown): string | InvalidValue {
  const text = typeof value === "string" && value.isWellFormed() ? value : undefined;
  if (type.name === "FieldMask") {
    // Each path becomes a value of its own, which the count of a large body's values cannot see.
    if (text !== undefined && text.length > SMALL_BODY_BYTES)
      return new InvalidValue("is over 1 MiB");
    const mask = text && maskText(text.replaceAll(" ", ""));
    return mask === undefined || /_(?!\d)/.test(mask)
      ? new InvalidValue("must be field names with commas between them")
      : mask;
  }
  if (type.name === "Duration")
    return text && parses(type, text)
      ? text
      : new InvalidValue("must be seconds with an s, such as 1.5s");
  // RFC 3339 allows lower case, and a space instead of the T. In a query, that space arrives here
  // as a plus sign.
  const time = text?.toUpperCase().replace(/^(.{10})[ +]/, "$1T") ?? "";
  return isDay(time.slice(0, 10)) && parses(type, time)
    ? time
    : new InvalidValue("must be an RFC 3339 time, such as 2027-01-31T12:00:00Z");
}

/**
 * Converts mask paths to camel case, as JSON has them. `line_2` keeps its underscore, because a
 * digit has no upper case.
 */
export function maskText(paths: string): string {
  return paths.replace(/_([a-z])/g, (_all, letter) => letter.toUpperCase());
}

export function maskPathsOf(text: string): string[] {
  return text === ""
    ? []
    : text.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`).split(",");
}

/**
 * Whether the date exists. protobuf-es uses Date, which would turn 30 February into a day in March.
 */
function isDay(day: string): boolean {
  return new Date(day).toJSON()?.slice(0, 10) === day;
}

function parses(type: DescMessage, text: string): boolean {
  try {
    fromJson(type, text);
    return true;
  } catch {
    return false;
  }
}
