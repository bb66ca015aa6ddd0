import { crc32 } from "node:zlib";
import type { CallRecord } from "../domain/ports.js";

/** The version is part of every file's name. docs/internals/journal.md describes the format. */
export const FORMAT_VERSION = 1;
export const SET_ASIDE_FILE = `set-aside.v${FORMAT_VERSION}.log`;
export const NEWLINE = 0x0a;

const CHECKSUM_LENGTH = 8;

export function segmentName(firstRecord: number): string {
  return `${String(firstRecord).padStart(16, "0")}.v${FORMAT_VERSION}.log`;
}

export function parseSegmentName(name: string): { first: number; version: number } | undefined {
  const match = /^(\d{16})\.v(\d+)\.log$/.exec(name);
  return match === null ? undefined : { first: Number(match[1]), version: Number(match[2]) };
}

export function encodeRecord(record: CallRecord): string {
  const json = JSON.stringify(record);
  return `${crc32(json).toString(16).padStart(CHECKSUM_LENGTH, "0")} ${json}\n`;
}

/** The record in a line without its newline, or undefined if the line is damaged. */
export function decodeRecord(line: string): CallRecord | undefined {
  const json = line.slice(CHECKSUM_LENGTH + 1);
  if (!json.startsWith("{") || Number(`0x${line.slice(0, CHECKSUM_LENGTH)}`) !== crc32(json)) {
    return undefined;
  }
  try {
    return JSON.parse(json) as CallRecord;
  } catch {
    return undefined;
  }
}
