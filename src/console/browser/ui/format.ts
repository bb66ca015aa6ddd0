const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact" });
const DAY: Intl.DateTimeFormatOptions = { month: "short", day: "numeric" };
const CLOCK: Intl.DateTimeFormatOptions = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };

/** Makes a function that writes Unix seconds in the browser's time zone. */
function timeFormat(options: Intl.DateTimeFormatOptions): (seconds: number) => string {
  const format = new Intl.DateTimeFormat("en", options);
  return (seconds) => format.format(seconds * 1000);
}

export const formatDate = timeFormat({ ...DAY, year: "numeric" });
export const formatMinute = timeFormat({ ...DAY, ...CLOCK });
export const formatSecond = timeFormat({ ...DAY, ...CLOCK, second: "2-digit" });

export function formatCount(count: number): string {
  return count.toLocaleString("en");
}

export function formatShortCount(count: number): string {
  return compact.format(count);
}

export function formatShare(part: number, whole: number): string {
  const percent = (part / whole) * 100;
  return percent > 0 && percent < 0.1 ? "under 0.1%" : `${Number(percent.toFixed(1))}%`;
}

/** The API gives 0 for a time that was not measured. */
export function formatMs(ms: number): string {
  if (ms === 0) return "–";
  return ms < 999.5 ? `${threeDigits.format(ms)} ms` : `${threeDigits.format(ms / 1000)} s`;
}

export function formatBytes(bytes: number): string {
  if (bytes < 1000) return `${bytes} B`;
  return bytes < 999_500
    ? `${threeDigits.format(bytes / 1e3)} kB`
    : `${threeDigits.format(bytes / 1e6)} MB`;
}

export function capitalize(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** `TARGET_TIMEOUT` becomes `Target timeout`. */
export function formatReason(reason: string): string {
  return capitalize(reason.toLowerCase().replaceAll("_", " "));
}
