import { StartupError } from "../../../kit/index.js";
import type { FileRow, GivenUser } from "../domain/given-user.js";
import { type TableRow, tableRowsOf } from "./cells.js";
import {
  type Columns,
  candidatesFor,
  findColumns,
  givenFields,
  isHeading,
  pickFields,
} from "./columns.js";
import { guardsEveryText, unguardFormula } from "./formulas.js";
import { type Header, isHeader, readHeader } from "./header.js";
import { type ReadOptions, shown, type Text } from "./reading.js";

const MERGED_ROWS =
  "over lines that look like other users; none of them is imported; close the quote, or remove " +
  "the cell's line breaks";

type RowReader = (line: number, cells: string[]) => FileRow;

/** Reads the users in a CSV or TSV file. */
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
    // Concatenated files each have a header, and their columns may be in a different order.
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
 * Tells a second header from a user that looks like one: a user with no address may have the role
 * "user" and the preference "email". Such a row is as wide as the header above it, and its username
 * and email cells do not hold headings.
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
  // An unquoted name such as `Lovelace, Ada` would be cut, and shift the columns after it.
  const mayCutName = [columns.full_name, ...columns.otherNames].flat().some((at) => at < width - 1);
  const mayHoldRows = (cell: string): boolean =>
    cell.includes("\n") && cell.includes("@") && cell.includes(separator);
  let hasSeenExactRow = false;
  let isFileGuarded: boolean | undefined;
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
    if (cells.some(mayHoldRows)) {
      const lines = cells.join(separator).split("\n");
      if (lines.filter((text) => looksLikeUser(text.split(separator), columns)).length > 1) {
        const cause = `a cell in quotes runs on to line ${line + lines.length - 1}`;
        return { line, fault: `${cause}, ${MERGED_ROWS}` };
      }
      options.note(`line ${line}: a cell in quotes runs on over lines that may be other users`);
    }

    const userWith = (unguard: (cell: string) => string): GivenUser =>
      pickFields(columns, (at) => {
        const cell = cells[at] ?? "";
        // PostgreSQL and MySQL write NULL as \N between tabs.
        return separator === "\t" && cell === "\\N" ? "" : unguard(cell);
      });
    // The first row decides for the file, so that one odd user among others keeps its apostrophes.
    isFileGuarded ??= guardsEveryText(
      cells,
      userWith((cell) => cell),
    );
    const isGuarded = isFileGuarded && columns.email.some((at) => /^\s*'/.test(cells[at] ?? ""));
    if (!isGuarded) return { line, user: userWith(unguardFormula) };
    noteFirst(
      line,
      "every text starts with an apostrophe, which is removed here and in rows like it",
    );
    return { line, user: userWith((cell) => cell.replace(/^\s*'/, "")) };
  };
}

function looksLikeUser(cells: string[], { username, email }: Columns): boolean {
  return (
    username.every((at) => at < cells.length) &&
    email.some((at) => /^\S+@\S+$/.test(cells[at]?.trim() ?? ""))
  );
}

function columnsOf(headings: string[], options: ReadOptions): Columns {
  const columns = findColumns(headings, options);
  if (typeof columns === "string") throw new StartupError(columns);
  for (const at of Object.values(columns).flat(2)) refuseIfPadded(headings[at] ?? "");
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

/**
 * A spreadsheet that expects another separator reads each line as one cell. When it saves the file,
 * it adds its own separators to the end of each line, and they would become part of the last field.
 */
function refuseIfPadded(heading: string): void {
  const [, padding] = /([,;|])\s*$/.exec(heading) ?? [];
  if (padding === undefined) return;
  throw new StartupError(
    `the heading ${shown(heading)} suggests that the file was saved again with ${shown(padding)} ` +
      "for a separator; remove those from the ends of its lines",
  );
}
