import type { FileRow } from "../domain/given-user.js";
import { type ReadOptions, shown } from "./reading.js";

// Mojibake from reading UTF-8 as Windows-1252: a lead byte, followed by its continuation bytes.
const NEXT_BYTE = "[\\xa0-\\xbf€‚ƒ„…†‡ˆ‰Š‹ŒŽ‘’“”•–—˜™š›œžŸ]";
const MISDECODED = new RegExp(`[ÂÃÄÅÎÏÐÑ×ØÙ]${NEXT_BYTE}|[à-ï]${NEXT_BYTE}{2}|â€|\\ufffd`);

// Text that matches one of these is valid and may be intended, so it is imported with a note.
const DOUBTS: readonly [pattern: RegExp, doubt: string][] = [
  [/^(NULL|\\N|#N\/A|#NAME\?|#REF!|#VALUE!)$/, "may stand for no value"],
  [/^\d([.,]\d+)?E\+\d+$/, "may be a number that a spreadsheet rounded"],
  [/^'.*'$|^=".*"$/, "has quotes that may not be part of it"],
  [/^'[^@]*@.*[^']$/, "starts with an apostrophe that may not be part of it"],
  [/\\['"]/, "has a backslash that may be an escape"],
  [MISDECODED, "may have been read or saved in the wrong encoding"],
  [/\?[?A-Za-z]/, "may have lost letters by being saved in the wrong encoding"],
];
const ANY_DOUBT = new RegExp(DOUBTS.map(([{ source }]) => source).join("|"));

/** Yields the rows unchanged, and notes the first text of each kind that may have been damaged. */
export async function* withDoubtsNoted(
  pieces: AsyncIterable<FileRow[]>,
  note: ReadOptions["note"],
): AsyncGenerator<FileRow[]> {
  const unreported = new Set(DOUBTS);

  function check(line: number, field: string, text: string): void {
    if (!ANY_DOUBT.test(text)) return;
    for (const kind of unreported) {
      const [pattern, doubt] = kind;
      if (!pattern.test(text)) continue;
      unreported.delete(kind);
      note(
        `line ${line}: ${field} ${shown(text)} ${doubt}; it and any like it are read as they are`,
      );
    }
  }

  for await (const rows of pieces) {
    for (const row of rows) {
      if ("fault" in row) continue;
      for (const field of ["username", "email", "full_name"] as const)
        check(row.line, field, row.user[field]);
    }
    yield rows;
  }
}
