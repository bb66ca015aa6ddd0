import { linesOf, MAX_ROW_LENGTH, type Text } from "./reading.js";

export interface Dialect {
  readonly separator: string;
  readonly quote: string;
}

/** A row of a table and the line that it starts on. `cells` is undefined if its quotes are wrong. */
export interface TableRow {
  readonly line: number;
  readonly cells: string[] | undefined;
}

/** A row is "open" if it ends inside quotes, and "broken" if text follows a closing quote. */
type Cells = string[] | "open" | "broken";

export function splitCells(row: string, { separator, quote }: Dialect): Cells {
  if (!row.includes(quote)) return row.split(separator);
  const cells: string[] = [];
  for (let start = 0; start <= row.length; ) {
    const cellEndFrom = (at: number): number => {
      const found = row.indexOf(separator, at);
      return found < 0 ? row.length : found;
    };
    let end = cellEndFrom(start);
    let cell = row.slice(start, end);
    if (cell.trimStart().startsWith(quote)) {
      const opening = row.indexOf(quote, start);
      const closing = closingQuote(row, quote, opening + 1);
      if (closing < 0) return "open";
      end = cellEndFrom(closing);
      if (row.slice(closing + 1, end).trim() === "")
        cell = row.slice(opening + 1, closing).replaceAll(quote + quote, quote);
      // Many programs write TSV without quoting, so between tabs `"Bob" Smith` is plain text.
      else if (separator !== "\t" || /[\t\n]/.test(row.slice(opening, end))) return "broken";
    }
    cells.push(cell);
    start = end + 1;
  }
  return cells;
}

function closingQuote(text: string, quote: string, from: number): number {
  let at = text.indexOf(quote, from);
  while (at >= 0 && text[at + 1] === quote) at = text.indexOf(quote, at + 2);
  return at;
}

/**
 * Splits a table into rows, from `firstLine` on. A line with a stray quote is rejected, and reading
 * continues at the next line. csv-parse would stop there, or in its lenient mode lose every row up
 * to the next quote. Each line is parsed only a few times, so the time is linear.
 */
export async function* tableRowsOf(
  text: Text,
  dialect: Dialect,
  firstLine: number,
): AsyncGenerator<TableRow[]> {
  // The lines of the current row, by line number. Each of them ends inside quotes.
  const pending = new Map<number, string>();
  let pendingLength = 0;
  let rowStart = Math.max(firstLine, 1);
  let linesRead = 0;

  function* add(line: string): Generator<TableRow> {
    if (++linesRead < firstLine) return;
    if (pending.size > 0) {
      // Whether this line closes the open quote does not depend on the lines before it.
      const ending = splitCells(`${dialect.quote}\n${line}`, dialect);
      while (
        pending.size > 0 &&
        (ending === "broken" || pendingLength + line.length > MAX_ROW_LENGTH)
      )
        yield* rejectFirstLine();
      if (pending.size > 0 && ending === "open") return hold(line);
    }
    const cells = splitCells([...pending.values(), line].join("\n"), dialect);
    if (cells === "open") return hold(line);
    yield rowAt(rowStart, cells);
    pending.clear();
    [pendingLength, rowStart] = [0, linesRead + 1];
  }

  function hold(line: string): void {
    pending.set(linesRead, line);
    pendingLength += line.length + 1;
  }

  /** The later lines become rows of their own, up to the next one that opens a quote. */
  function* rejectFirstLine(): Generator<TableRow> {
    for (let cells: Cells = "broken"; cells !== "open"; ) {
      pendingLength -= (pending.get(rowStart) ?? "").length + 1;
      pending.delete(rowStart);
      yield rowAt(rowStart++, cells);
      const line = pending.get(rowStart);
      if (line === undefined) return;
      cells = splitCells(line, dialect);
    }
  }

  for await (const lines of linesOf(text)) yield lines.flatMap((line) => [...add(line)]);
  const lastRows: TableRow[] = [];
  while (pending.size > 0) for (const row of rejectFirstLine()) lastRows.push(row);
  if (lastRows.length > 0) yield lastRows;
}

function rowAt(line: number, cells: string[] | "broken"): TableRow {
  return { line, cells: cells === "broken" ? undefined : cells };
}
