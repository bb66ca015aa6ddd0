import { type DescMessage, fromJson } from "@bufbuild/protobuf";
import { SMALL_BODY_BYTES } from "../../http/body-limit.js";
import { Wrong } from "./scalars.js";

/** A time, a duration or a mask as protobuf's JSON spells it, or what is wrong with it. */
export function readTextForm(type: DescMessage, value: unknown): string | Wrong {
  const text = typeof value === "string" && value.isWellFormed() ? value : undefined;
  if (type.name === "FieldMask") {
    // Each path becomes a value of its own, which the count of a large body's values cannot see.
    if (text !== undefined && text.length > SMALL_BODY_BYTES) return new Wrong("is over 1 MiB");
    const mask = text && maskText(text.replaceAll(" ", ""));
    return mask === undefined || /_(?!\d)/.test(mask)
      ? new Wrong("must be field names with commas between them")
      : mask;
  }
  if (type.name === "Duration")
    return text && parses(type, text) ? text : new Wrong("must be seconds with an s, such as 1.5s");
  // RFC 3339 allows lower case, and a space for the T, which is a plus sign once it is in a query.
  const time = text?.toUpperCase().replace(/^(.{10})[ +]/, "$1T") ?? "";
  return isDay(time.slice(0, 10)) && parses(type, time)
    ? time
    : new Wrong("must be an RFC 3339 time, such as 2027-01-31T12:00:00Z");
}

/** Paths as JSON has them, in camel case. `line_2` keeps its `_`, which nothing else could stand for. */
export function maskText(paths: string): string {
  return paths.replace(/_([a-z])/g, (_all, letter) => letter.toUpperCase());
}

export function maskPathsOf(text: string): string[] {
  return text === ""
    ? []
    : text.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`).split(",");
}

/** Date, which the library asks, would turn 30 February into a day in March. */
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
