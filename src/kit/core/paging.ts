import { crc32 } from "node:zlib";
import { invalidInput } from "./errors.js";

const DEFAULT_PAGE_SIZE = 50;
const MAX_PAGE_SIZE = 1000;

export function pageSizeOf(requested: number): number {
  return requested > 0 ? Math.min(requested, MAX_PAGE_SIZE) : DEFAULT_PAGE_SIZE;
}

/**
 * Wraps a position in a list. The checksum covers `scope` (the list and its filters), so a damaged
 * or misplaced token is noticed. It is no signature: whoever decodes one still checks the position.
 */
export function encodeToken(scope: string, position: string): string {
  const checksum = crc32(`${scope}\n${position}`).toString(16).padStart(8, "0");
  return Buffer.from(checksum + position).toString("base64url");
}

/** The position in a token, or undefined unless `encodeToken` made it for this scope. */
export function decodeToken(scope: string, token: string): string | undefined {
  const position = Buffer.from(token, "base64url").toString().slice(8);
  return encodeToken(scope, position) === token ? position : undefined;
}

/** The position after which a page starts, or undefined for the first page. */
export function readPageToken(scope: string, token: string, shape: RegExp): string | undefined {
  if (token === "") return undefined;
  const position = decodeToken(scope, token);
  if (position !== undefined && shape.test(position)) return position;
  throw invalidInput({
    field: "page_token",
    message: "is damaged, or belongs to a list with other filters",
  });
}

/** Cuts rows fetched with a limit of `size + 1` to a page, and makes the next token if any remain. */
export function toPage<Row>(
  rows: Row[],
  size: number,
  scope: string,
  positionOf: (row: Row) => string,
): { rows: Row[]; nextPageToken: string } {
  const last = rows[size - 1];
  if (rows.length <= size || last === undefined) return { rows, nextPageToken: "" };
  return { rows: rows.slice(0, size), nextPageToken: encodeToken(scope, positionOf(last)) };
}
