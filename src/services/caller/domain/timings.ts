import type { CallTimings } from "./ports.js";

export function zeroTimings(): CallTimings {
  return { dnsMs: 0, connectMs: 0, tlsMs: 0, firstByteMs: 0, transferMs: 0 };
}

/** Milliseconds, to the microsecond. */
export function roundMs(ms: number): number {
  return Math.round(ms * 1000) / 1000;
}
