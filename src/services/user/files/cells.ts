import { linesOf, MAX_ROW_LENGTH, type Text } from "./reading.js";

export interface Dialect {
  readonly separator: string;
  readonly quote: string;
}

/** A row of a table and the line that it starts on. It has no cells if its quotes are wrong. */
export interface TableRow {
  readonly line: number;
  readonly cells: string[] | undefined;
}

/** The cells of a row. "open" if it ends inside quotes, and "broken" if text follows a closing one. */
export function splitCells(
  row: string,
  { separator, quote }: Dialect,
): string[] | "open" | "broken" {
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
      // Much TSV knows no quotes, so there `"Bob" Smith` is text.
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
 * The rows of a table from a line on. A stray quote costs one line: reading goes on at the next.
 * csv-parse would stop there, or with its lenient options lose the rows up to the next quote.
 */
export async function* tableRowsOf(
  text: Text,
  dialect: Dialect,
  firstLine: number,
): AsyncGenerator<TableRow[]> {
  let line = 1;
  // The lines of a row whose quotes are still open.
  let held: string[] = [];
  let heldLength = 0;

  function* add(next: string): Generator<TableRow> {
    if (line < firstLine) return void line++;
    held.push(next);
    heldLength += next.length + 1;
    const isStillOpen = held.length > 1 && splitCells(dialect.quote + next, dialect) === "open";
    const cells = isStillOpen ? "open" : splitCells(held.join("\n"), dialect);
    if (cells === "broken" || heldLength > MAX_ROW_LENGTH + 1) yield* dropFirstLine();
    else if (cells !== "open") {
      yield { line, cells };
      line += held.length;
      [held, heldLength] = [[], 0];
    }
  }

  function* dropFirstLine(): Generator<TableRow> {
    const later = held.slice(1);
    [held, heldLength] = [[], 0];
    yield { line: line++, cells: undefined };
    for (const next of later) yield* add(next);
  }

  for await (const lines of linesOf(text)) yield lines.flatMap((next) => [...add(next)]);
  while (held.length > 0) yield [...dropFirstLine()];
}
