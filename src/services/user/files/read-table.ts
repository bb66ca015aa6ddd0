import { StartupError } from "../../../kit/index.js";
import type { FileRow } from "../domain/given-user.js";
import { type TableRow, tableRowsOf } from "./cells.js";
import {
  type Columns,
  candidatesFor,
  findColumns,
  givenFields,
  isHeading,
  pickFields,
} from "./columns.js";
import { unguardFormula } from "./formulas.js";
import { type Header, isHeader, readHeader } from "./header.js";
import { type ReadOptions, shown, type Text } from "./reading.js";

type RowReader = (line: number, cells: string[]) => FileRow;

/** The rows of CSV or TSV. */
export async function* readTable(source: Text, options: ReadOptions): AsyncGenerator<FileRow[]> {
  const [header, text] = await readHeader(source, options);
  let headings = header.cells;
  let readRow = createRowReader(header, options);

  function toFileRow({ line, cells }: TableRow): FileRow | [] {
    if (cells === undefined) {
      const fix = `inside quotes, write ${header.quote} as ${header.quote.repeat(2)}`;
      return { line, fault: `a quote is not closed at the end of its cell; ${fix}` };
    }
    if (line === header.line || widthOf(cells) === 0) return [];
    // Files that were joined each bring a header, and their columns may be in another order.
    if (!isLaterHeader(cells, headings, options)) return readRow(line, cells);
    if (options.header === undefined) {
      headings = cells;
      readRow = createRowReader({ ...header, cells }, options);
    } else options.note(`ignored line ${line}, a header, in favour of --header`);
    return [];
  }

  for await (const rows of tableRowsOf(text, header, header.line)) yield rows.flatMap(toFileRow);
}

/**
 * A user who lacks an address may have "user" for a role and "email" for a preference. Such a row
 * fits the headings above it, and has no heading where they put the username and the email.
 */
function isLaterHeader(cells: string[], above: string[], options: ReadOptions): boolean {
  if (cells.some((cell) => cell.includes("@")) || !isHeader(cells, options)) return false;
  if (cells.length !== above.length) return true;
  return (["username", "email"] as const)
    .flatMap((field) => candidatesFor(field, above, options).flat())
    .some((at) => isHeading(cells[at] ?? "", above));
}

/** The number of cells, without the empty ones at the end. */
function widthOf(cells: string[]): number {
  return cells.findLastIndex((cell) => cell.trim() !== "") + 1;
}

function createRowReader(header: Header, options: ReadOptions): RowReader {
  const { separator } = header;
  const width = widthOf(header.cells);
  const columns = columnsOf(header.cells.slice(0, width), options);
  // The rest of such a name, after a separator that lacks quotes, would pass for the next column.
  const mayCutName = columns.full_name.some((at) => at < width - 1);
  let hasSeenExactRow = false;
  const said = new Set<string>();
  const noteFirst = (line: number, message: string): void => {
    if (!said.has(message)) options.note(`line ${line}: ${message}`);
    said.add(message);
  };

  return (line, cells) => {
    const mayBeShifted = mayCutName && cells.length > header.cells.length;
    if (widthOf(cells) > width || (mayBeShifted && hasSeenExactRow)) {
      const count = mayBeShifted ? cells.length : widthOf(cells);
      const fix = `put a text that holds ${shown(separator)} in quotes`;
      return { line, fault: `has ${count} cells and the header has ${width}; ${fix}` };
    }
    hasSeenExactRow ||= cells.length === header.cells.length;
    if (mayBeShifted)
      noteFirst(line, "has more cells than the header; empty ones at the end of a row are ignored");
    if (cells.length < width)
      noteFirst(
        line,
        "has fewer cells than the header; those at the end of a row are read as empty",
      );
    if (cells.some((cell) => cell.includes("\n") && cell.includes("@") && cell.includes(separator)))
      options.note(`line ${line}: a cell in quotes runs on over lines that may be other users`);
    const user = pickFields(columns, (at) => {
      const cell = cells[at] ?? "";
      // PostgreSQL and MySQL write NULL as \N between tabs.
      return separator === "\t" && cell === "\\N" ? "" : unguardFormula(cell);
    });
    return { line, user };
  };
}

function columnsOf(headings: string[], options: ReadOptions): Columns {
  const columns = findColumns(headings, options);
  if (typeof columns === "string") throw new StartupError(columns);
  for (const at of Object.values(columns).flat()) refuseIfPadded(headings[at] ?? "");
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

/** A spreadsheet that expects another separator reads each line as one cell, and pads it on saving. */
function refuseIfPadded(heading: string): void {
  const [, padding] = /([,;|])\s*$/.exec(heading) ?? [];
  if (padding === undefined) return;
  throw new StartupError(
    `the heading ${shown(heading)} suggests that the file was saved again with ${shown(padding)} ` +
      "for a separator; remove those from the ends of its lines",
  );
}
