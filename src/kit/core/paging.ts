import { crc32 } from "node:zlib";
import { invalidInput } from "./errors.js";

const DEFAULT_PAGE_SIZE = 50;
const MAX_PAGE_SIZE = 1000;

/** Returns the page size to use: 50 if `requested` is zero or negative, and at most 1000. */
export function pageSizeOf(requested: number): number {
  return requested > 0 ? Math.min(requested, MAX_PAGE_SIZE) : DEFAULT_PAGE_SIZE;
}

/**
 * Encodes a position in a list as a token. `scope` should name the list and its filters. A checksum
 * covers both, so a damaged token, or one from another list, is detected. The token is neither
 * signed nor encrypted, so a client can read or forge the position.
 */
export function encodeToken(scope: string, position: string): string {
  const checksum = crc32(`${scope}\n${position}`).toString(16).padStart(8, "0");
  return Buffer.from(checksum + position).toString("base64url");
}

/** Returns the position in a token, or undefined unless `encodeToken` made it for this scope. */
export function decodeToken(scope: string, token: string): string | undefined {
  const position = Buffer.from(token, "base64url").toString().slice(8);
  return encodeToken(scope, position) === token ? position : undefined;
}

/**
 * Returns the position after which a page starts, or undefined for an empty token, which means the
 * first page. Throws a 400 that names `page_token` if the token is damaged, has another scope, or
 * holds a position that does not match `shape`.
 */
export function readPageToken(scope: string, token: string, shape: RegExp): string | undefined {
  if (token === "") return undefined;
  const position = decodeToken(scope, token);
  if (position !== undefined && shape.test(position)) return position;
  throw invalidInput({
    field: "page_token",
    message: "is damaged, or belongs to a list with other filters",
  });
}

/**
 * Makes a page from rows that were fetched with a limit of `size + 1`. If there is an extra row,
 * `nextPageToken` holds the position of the page's last row. Otherwise it is empty.
 */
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
