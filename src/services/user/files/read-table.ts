import { StartupError } from "../../../kit/index.js";
import type { FileRow } from "../domain/given-user.js";
import { splitCells, type TableRow, tableRowsOf } from "./cells.js";
import { type Columns, candidatesFor, findColumns, givenFields, pickFields } from "./columns.js";
import { unguardFormula } from "./formulas.js";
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
const HEADER_WITHIN_LINES = 100;

interface Header {
  /** 0 if it was given by the operator. */
  readonly line: number;
  readonly separator: string;
  readonly headings: string[];
}

/** The rows of CSV or TSV, whose header is the first line that names a username and an email. */
export async function* readTable(source: Text, options: ReadOptions): AsyncGenerator<FileRow[]> {
  const [head, text] = await peek(source, (pieces) => {
    const lines = pieces.join("").split("\n");
    const isAll =
      lines.length > HEADER_WITHIN_LINES || (lines.at(-1) ?? "").length > MAX_ROW_LENGTH;
    return isAll || findHeader(lines.slice(0, -1), options) !== undefined;
  });
  const lines = head.join("").split("\n", HEADER_WITHIN_LINES);
  const header = findHeader(lines, options);
  if (header === undefined) throw noHeader(lines, options);
  for (const [index, title] of lines.slice(0, Math.max(header.line - 1, 0)).entries())
    if (/[^\s,;|"]/.test(title))
      options.note(`ignored line ${index + 1}, above the header: ${shown(title)}`);

  const columns = columnsOf(header, options);
  for await (const rows of tableRowsOf(text, header.separator))
    yield rows.flatMap((row) => (row.line > header.line ? toFileRow(row, header, columns) : []));
}

function findHeader(lines: string[], options: ReadOptions): Header | undefined {
  const given = options.header?.split(",");
  for (const [index, line] of lines.slice(0, HEADER_WITHIN_LINES).entries()) {
    refuseIfTooLong(line.length, index + 1);
    for (const separator of SEPARATORS) {
      const cells = splitCells(line, separator);
      if (typeof cells === "string") continue;
      if (given !== undefined) {
        if (cells.length === given.length) return { line: 0, separator, headings: given };
      } else if (lacking(cells, options).length === 0) {
        const width = cells.findLastIndex((cell) => cell.trim() !== "") + 1;
        return { line: index + 1, separator, headings: cells.slice(0, width) };
      }
    }
  }
  return undefined;
}

function lacking(headings: string[], options: ReadOptions): string[] {
  const required = ["username", "email"] as const;
  return required.filter((field) => candidatesFor(field, headings, options).length === 0);
}

function noHeader(lines: string[], options: ReadOptions): StartupError {
  if (options.header !== undefined)
    return new StartupError("no row has as many cells as --header has names");
  for (const [index, line] of lines.entries()) {
    const [field, other] = lacking(line.split(/[,;\t|]/), options);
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

function columnsOf({ headings }: Header, options: ReadOptions): Columns {
  const columns = findColumns(headings, options);
  if (typeof columns === "string") throw new StartupError(columns);
  for (const field of givenFields) {
    const isKept = options.keepIds && field === "id";
    const isNeeded = isKept || field === "username" || field === "email";
    if (columns[field].length >= (options.columns[field]?.length ?? Number(isNeeded))) continue;
    throw new StartupError(
      `the header has no column for ${field}; name it with --column ${field}=NAME`,
    );
  }
  return columns;
}

function toFileRow({ line, cells }: TableRow, header: Header, columns: Columns): FileRow | [] {
  const { headings, separator } = header;
  if (cells === undefined)
    return {
      line,
      fault: 'a quote is not closed at the end of its cell; inside quotes, write " as ""',
    };
  const width = cells.findLastIndex((cell) => cell.trim() !== "") + 1;
  // Files that were joined repeat their header.
  if (width === 0 || headings.every((name, at) => name.trim() === cells[at]?.trim())) return [];
  if (width > headings.length) {
    const fix = `put a text that holds ${shown(separator)} in quotes`;
    return { line, fault: `has ${width} cells and the header has ${headings.length}; ${fix}` };
  }
  const user = pickFields(columns, (at) => {
    const cell = cells[at] ?? "";
    // PostgreSQL and MySQL write NULL as \N between tabs.
    return separator === "\t" && cell === "\\N" ? "" : unguardFormula(cell);
  });
  return { line, user };
}
