import type { GivenUser } from "../domain/given-user.js";

// A spreadsheet runs a cell that starts with one of these signs as a formula. Text that already has
// apostrophes before the sign gets one more, so that an import can always remove exactly one.
const FORMULA = /^'*[=+\-@＝＋－＠]/;

/** Prevents CSV injection: an apostrophe before a formula makes a spreadsheet show it as text. */
export function guardFormula(text: string): string {
  return FORMULA.test(text) ? `'${text}` : text;
}

export function unguardFormula(cell: string): string {
  return cell.startsWith("'") && FORMULA.test(cell) ? cell.slice(1) : cell;
}

/**
 * Whether a row has an apostrophe before every text, as Auth0 and others write it. Our own export
 * never does that, and is recognized by its ids. An email that also ends with one is in quotes.
 */
export function guardsEveryText(
  cells: string[],
  { username, email, full_name }: GivenUser,
): boolean {
  return (
    /^'.*[^']$/.test(email || username) &&
    [username, full_name].every((text) => /^('|\d*$)/.test(text)) &&
    !cells.some((cell) => /^usr_\d+$/.test(cell))
  );
}
