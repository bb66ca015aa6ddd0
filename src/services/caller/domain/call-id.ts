import { randomUUID } from "node:crypto";

/**
 * Returns a generator of version 7 UUIDs. They increase with time, so new rows go at the end of
 * each index. A counter keeps the calls of one millisecond in order.
 */
export function createCallIds(): (nowMs: number) => string {
  let lastMs = -1;
  let prefix = "";
  let counter = 0;
  return (nowMs) => {
    if (nowMs !== lastMs) {
      const time = nowMs.toString(16).padStart(12, "0");
      prefix = `${time.slice(0, 8)}-${time.slice(8)}-`;
      lastMs = nowMs;
      counter = 0;
    }
    // The tail of a version 4 UUID is the variant and 62 random bits, from Node's entropy cache.
    return prefix + (0x7000 | (counter++ & 0xfff)).toString(16) + randomUUID().slice(18);
  };
}
