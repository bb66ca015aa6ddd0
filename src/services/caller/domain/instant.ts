const UNIX_SECONDS = /^(\d{1,11})(?:\.(\d+))?$/;
// A space is accepted for the offset's plus sign, because a query string decodes an unescaped plus
// as a space.
const RFC_3339 =
  /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.(\d+))?(?:Z|([-+ ])([01]\d|2[0-3]):([0-5]\d))$/i;

/**
 * Parses RFC 3339 or Unix seconds. Returns RFC 3339 in UTC with six decimals, or undefined if the
 * text is invalid.
 */
export function parseInstant(text: string): string | undefined {
  const unix = UNIX_SECONDS.exec(text);
  if (unix !== null) return format(Number(unix[1]) * 1000, unix[2]);

  const [, day, time, fraction, sign, hours = 0, minutes = 0] = RFC_3339.exec(text) ?? [];
  const local = `${day}T${time}.000Z`;
  const localMs = Date.parse(local);
  // Date would turn 30 February into a day in March.
  if (Number.isNaN(localMs) || new Date(localMs).toISOString() !== local) return undefined;
  const offsetMs = (Number(hours) * 60 + Number(minutes)) * 60_000;
  return format(sign === "-" ? localMs + offsetMs : localMs - offsetMs, fraction);
}

function format(epochMs: number, fraction: string = ""): string | undefined {
  const date = new Date(epochMs);
  if (date.getUTCFullYear() < 1 || date.getUTCFullYear() > 9999) return undefined;
  return `${date.toISOString().slice(0, 19)}.${fraction.slice(0, 6).padEnd(6, "0")}Z`;
}
