import { StartupError } from "../../../kit/index.js";
import { type Dialect, splitCells } from "./cells.js";
import { candidatesFor } from "./columns.js";
import {
  MAX_ROW_LENGTH,
  peek,
  type ReadOptions,
  refuseIfTooLong,
  shown,
  type Text,
  unreadable,
} from "./reading.js";

const SEPARATORS = [",", ";", "\t", "|", ":"];
const LONE_ADDRESS = /^[^@,;\t|:]+@[^@,;\t|:]+$/;
const HEADER_WITHIN_LINES = 100;
// A spreadsheet's headings may hold line breaks.
const MAX_HEADER_LINES = 20;

export interface Header extends Dialect {
  /** The line that it starts on, or 0 if it comes from --header. */
  readonly line: number;
  readonly cells: string[];
}

/**
 * Finds a table's header, which is the first row that names a username and an email. Also returns
 * the whole text, since the search has consumed the start of `source`.
 */
export async function readHeader(source: Text, options: ReadOptions): Promise<[Header, Text]> {
  const [head, text] = await peek(source, (pieces) => {
    const lines = pieces.join("").split("\n");
    const isAll =
      lines.length > HEADER_WITHIN_LINES || (lines.at(-1) ?? "").length > MAX_ROW_LENGTH;
    return isAll || findHeader(lines.slice(0, -1), options) !== undefined;
  });
  const lines = head.join("").split("\n", HEADER_WITHIN_LINES);
  const header = findHeader(lines, options) ?? findHeader(lines, options, () => true);
  if (header === undefined) throw noHeader(lines, options);
  for (const [index, title] of lines.slice(0, Math.max(header.line - 1, 0)).entries())
    if (/[^\s,;|"]/.test(title))
      options.note(`ignored line ${index + 1}, above the header: ${shown(title)}`);
  return [header, text];
}

export function isHeader(cells: string[], options: ReadOptions): boolean {
  return missingFields(cells, options).length === 0;
}

/**
 * Tries each separator on each line. With --header, it takes the first separator that splits a line
 * into the right number of cells, with an address in the email column.
 */
function findHeader(
  lines: string[],
  options: ReadOptions,
  fitsEmail: (cell: string) => boolean = (cell) => LONE_ADDRESS.test(cell),
): Header | undefined {
  const given = options.header?.split(",");
  const [emailAt = 0] = candidatesFor("email", given ?? [], options).flat();
  for (const [index, line] of lines.slice(0, HEADER_WITHIN_LINES).entries()) {
    refuseIfTooLong(line.length, index + 1);
    const quote = /^\s*'.*'\s*$/.test(line) ? "'" : '"';
    for (const separator of SEPARATORS) {
      const dialect = { separator, quote };
      const cells = firstRowOf(lines.slice(index, index + MAX_HEADER_LINES), dialect);
      if (cells === undefined) continue;
      if (given !== undefined) {
        if (cells.length === given.length && fitsEmail(cells[emailAt] ?? ""))
          return { ...dialect, line: 0, cells: given };
      } else if (isHeader(cells, options)) return { ...dialect, line: index + 1, cells };
    }
  }
  return undefined;
}

function firstRowOf(lines: string[], dialect: Dialect): string[] | undefined {
  for (let count = 1; count <= lines.length; count++) {
    const cells = splitCells(lines.slice(0, count).join("\n"), dialect);
    if (cells !== "open") return cells === "broken" ? undefined : cells;
  }
  return undefined;
}

function missingFields(headings: string[], options: ReadOptions): string[] {
  const required = ["username", "email"] as const;
  return required.filter((field) => candidatesFor(field, headings, options).length === 0);
}

function noHeader(lines: string[], options: ReadOptions): StartupError {
  if (options.header !== undefined)
    return new StartupError("no row has as many cells as --header has names");
  for (const [index, line] of lines.entries()) {
    const [field, other] = missingFields(line.split(/[,;\t|]/), options);
    if (field === undefined || other !== undefined) continue;
    const fix = `name the one that holds it with --column ${field}=NAME`;
    return unreadable(index + 1, `${shown(line)} has no ${field} column; ${fix}`);
  }
  return new StartupError(
    `no header names a username and an email in the first ${HEADER_WITHIN_LINES} lines, with commas, ` +
      "semicolons, tabs, bars or colons between; use --column username=NAME --column email=NAME, " +
      "or if there is no header, --header username,email,full_name",
  );
}
