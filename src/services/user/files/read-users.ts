import { StartupError } from "../../../kit/index.js";
import type { FileRow } from "../domain/given-user.js";
import { decode } from "./decode.js";
import { withDoubtsNoted } from "./doubts.js";
import { jsonValuesOf, scanValue } from "./json-values.js";
import { jsonLinesOf, readJson } from "./read-json.js";
import { readTable } from "./read-table.js";
import { peek, type ReadOptions, shown } from "./reading.js";

const HEAD_LENGTH = 16_384;
const MAX_NOTES = 200;

/** Reads a file of users in batches of rows. The format is detected from the content. */
export function readUsers(
  bytes: AsyncIterable<Buffer>,
  given: ReadOptions,
): AsyncGenerator<FileRow[]> {
  return withDoubtsNoted(readRows(bytes, { ...given, note: onceEach(given.note) }), given.note);
}

async function* readRows(
  bytes: AsyncIterable<Buffer>,
  options: ReadOptions,
): AsyncGenerator<FileRow[]> {
  const [pieces, text] = await peek(decode(bytes, options.encoding), (pieces) => {
    const head = pieces.join("");
    return head.length > HEAD_LENGTH || /\n\s*\S/.test(head.trimStart());
  });
  const head = pieces.join("").trimStart();
  if (head === "" && pieces.join("").length <= HEAD_LENGTH)
    return options.note("the file is empty");
  if (/^[^\n]*\0/.test(head))
    throw new StartupError("the file is not text, or is UTF-16 and needs --encoding utf-16le");
  if (/^([^{[\n].*\n\s*)(\[\s*(\{|$)|\{\s*("|$))/.test(head))
    throw new StartupError(
      `JSON must start the file; remove the line ${shown(head.split("\n", 1)[0] ?? "")}`,
    );

  if (isJsonLines(head)) yield* readJson(jsonLinesOf(text), options);
  else if (/^(\{|\[\s*([{[\]"]|null|\d+\s*,|$))/.test(head))
    yield* readJson(jsonValuesOf(text, options), options);
  else yield* readTable(text, options);
}

/** Whether the first two lines each start an object, and the first object is not a list reply. */
function isJsonLines(head: string): boolean {
  return /^\{[^\n]*[^\s{[:]\s*\n\s*\{/.test(head) && !scanValue(head, true).opensList;
}

/** Drops repeated notes. Otherwise every JSON object would repeat the notes about its keys. */
function onceEach(note: ReadOptions["note"]): ReadOptions["note"] {
  const said = new Set<string>();
  return (message) => {
    if (said.has(message) || said.size > MAX_NOTES) return;
    said.add(message);
    note(said.size > MAX_NOTES ? "further notes are left out" : message);
  };
}
