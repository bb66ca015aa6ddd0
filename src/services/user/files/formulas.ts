// What a spreadsheet would run, after any apostrophes. Guarding those too makes the guard reversible.
const FORMULA = /^'*[=+\-@＝＋－＠]/;

/** Puts an apostrophe before a formula, which makes it text to a spreadsheet. */
export function guardFormula(text: string): string {
  return FORMULA.test(text) ? `'${text}` : text;
}

export function unguardFormula(cell: string): string {
  return cell.startsWith("'") && FORMULA.test(cell) ? cell.slice(1) : cell;
}
