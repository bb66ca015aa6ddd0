const DATE = String.raw`(\d{4})[-/](\d\d?)[-/](\d\d?)`;
const CLOCK = String.raw`(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?`;
// Go prints the zone's name after its offset.
const ZONE = String.raw`(Z|UTC|GMT)|([+-])([01]\d)(?::?([0-5]\d))?(?: [A-Z+\-\d]{3,5})?`;
const DATE_AND_TIME = new RegExp(`^${DATE}(?:[T ]${CLOCK} ?(?:${ZONE})?)?$`, "i");
// As Unix seconds, these numbers would be in the 1970s. They are more likely a spreadsheet's day
// number, a year, or a date without dashes, so they are rejected.
const YEAR = String.raw`(19|20)\d\d`;
const DATE_AS_NUMBER = new RegExp(
  String.raw`^([2-5]\d{4}(\.\d+)?|${YEAR}(\d{4}){0,2}|[0-3]?\d[0-3]\d${YEAR})$`,
);

const TAKES = "must be Unix seconds or a time such as 2024-01-31T09:30:00Z, with the year first";
const HOUR_MS = 3_600_000;

/**
 * Parses a time from a file and returns it as ISO 8601 in UTC. `zone` applies if the text has no
 * time zone.
 */
export function readTime(
  text: string,
  zone: Intl.DateTimeFormat | undefined,
): string | { problem: string } {
  if (/^(-\d{1,10}|\d{1,13})(\.\d+)?$/.test(text) && !DATE_AS_NUMBER.test(text)) {
    // As seconds, this would be after the year 5000.
    const isMilliseconds = Number(text) >= 1e11;
    return new Date(Number(text) * (isMilliseconds ? 1 : 1000)).toISOString();
  }
  const [, ...parts] = DATE_AND_TIME.exec(text) ?? [];
  const [fraction = "0", utc, sign, hours, minutes = 0] = parts.slice(6);
  const [year, month, day, hour, minute, second] = parts
    .slice(0, 6)
    .map((part = "0") => part.padStart(2, "0"));
  const wall = `${year}-${month}-${day}T${hour}:${minute}:${second}.000Z`;
  // Date would turn 30 February into a day in March.
  if (new Date(wall).toJSON() !== wall || !/^[1-8]/.test(wall)) return { problem: TAKES };

  let offset = sign ? Number(`${sign}1`) * (Number(hours) + Number(minutes) / 60) * HOUR_MS : 0;
  if (!utc && !sign) {
    if (zone === undefined)
      return { problem: "has no time zone; name it with --time-zone, such as UTC" };
    offset = offsetAt(Date.parse(wall) - offsetAt(Date.parse(wall), zone), zone);
  }
  return new Date(Date.parse(wall) - Math.round(offset))
    .toISOString()
    .replace(".000", `.${fraction.slice(0, 6)}`);
}

/** The zone for `readTime`, or undefined if there is none of this name. */
export function timeZoneNamed(timeZone: string): Intl.DateTimeFormat | undefined {
  try {
    return new Intl.DateTimeFormat("en-US", { timeZone, timeZoneName: "longOffset" });
  } catch {
    return undefined;
  }
}

function offsetAt(time: number, zone: Intl.DateTimeFormat): number {
  const [, sign = "+", hours = 0, minutes = 0] =
    /GMT([+-])(\d\d):(\d\d)/.exec(zone.format(time)) ?? [];
  return Number(`${sign}1`) * (Number(hours) + Number(minutes) / 60) * HOUR_MS;
}
