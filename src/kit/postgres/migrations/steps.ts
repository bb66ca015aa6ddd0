import { crc32 } from "node:zlib";

/** The parts of a CREATE INDEX CONCURRENTLY statement, as they are written. */
export interface IndexDefinition {
  readonly unique: boolean;
  readonly name: string;
  readonly table: string;
  /** All that follows the table's name. */
  readonly rest: string;
}

/**
 * A part of a migration file. It is either one concurrent index, or a run of other statements that
 * share a transaction.
 */
export interface Step {
  readonly file: string;
  /** Its name in the history. A file's last step has the name of the file. */
  readonly key: string;
  readonly sql: string;
  /** The checksum of the whole file. */
  readonly checksum: string;
  /** The line of the file on which `sql` begins. */
  readonly line: number;
  readonly index?: IndexDefinition;
}

// Matches comments, strings, identifiers and semicolons. Identifiers are matched whole, so that a
// `$` or a final `e` in one is not mistaken for the start of a string.
const TOKEN =
  /--.*|\/\*|e'(?:[^'\\]|\\[\s\S]|'')*'?|'[^']*'|"[^"]*"|(\$(?:[\p{L}_][\p{L}\d_]*)?\$)[\s\S]*?\1|[\p{L}_][\p{L}\d_$]*|;/giu;
const NAME = String.raw`(?:(?:"[^"]*")+|[\p{L}_][\p{L}\d_$]*)`;
const CONCURRENT = /^CREATE\s+(UNIQUE\s+)?INDEX\s+CONCURRENTLY\b\s*(?:IF\s+NOT\s+EXISTS\s+)?/i;
const NAME_ON_TABLE = new RegExp(
  String.raw`^(${NAME})\s+ON\s+(?:ONLY\s+)?(${NAME}(?:\s*\.\s*${NAME})?)([\s\S]*)$`,
  "iu",
);

/** Cuts a migration file at its CREATE INDEX CONCURRENTLY statements. */
export function stepsOf(file: string, text: string, checksum: string): Step[] {
  const parts: { start: number; end: number; index?: IndexDefinition }[] = [];
  for (const { start, end, code } of statementsOf(text)) {
    const index = indexOf(code);
    const previous = parts.at(-1);
    if (previous !== undefined && !previous.index && !index) previous.end = end;
    else parts.push({ start, end, index });
  }
  if (parts.length === 0) parts.push({ start: 0, end: 0 });
  return parts.map(({ start, end, index }, number) => {
    const sql = text.slice(start, end);
    // The key includes a CRC, so a step runs again if it is edited after a later step has failed.
    const key = number === parts.length - 1 ? file : `${file}#${number + 1}-${crc32(sql)}`;
    return { file, key, sql, checksum, line: text.slice(0, start).split("\n").length, index };
  });
}

function indexOf(statement: string): IndexDefinition | undefined {
  const opening = CONCURRENT.exec(statement);
  if (opening === null) return undefined;
  const [, name, table, rest] = NAME_ON_TABLE.exec(statement.slice(opening[0].length)) ?? [];
  if (name === undefined || table === undefined || rest === undefined) {
    throw new Error("write a concurrent index as CREATE INDEX CONCURRENTLY name ON table");
  }
  return { unique: opening[1] !== undefined, name, table, rest };
}

/** Each statement's place in the text, and its `code`: the statement without its comments. */
function* statementsOf(text: string): Generator<{ start: number; end: number; code: string }> {
  const tokens = new RegExp(TOKEN);
  let start = 0;
  let copied = 0;
  let code = "";
  for (;;) {
    const token = tokens.exec(text);
    if (token !== null && !/^(--|\/\*|;)/.test(token[0])) continue;
    code += `${text.slice(copied, token?.index)} `;
    if (token?.[0] === "/*") tokens.lastIndex = endOfComment(text, token.index);
    copied = token === null ? text.length : tokens.lastIndex;
    if (token !== null && token[0] !== ";") continue;
    if (code.trim() !== "") yield { start, end: copied, code: code.trim() };
    if (token === null) return;
    start = copied;
    code = "";
  }
}

/** Returns the position after a block comment. In PostgreSQL, block comments can be nested. */
function endOfComment(text: string, start: number): number {
  let depth = 0;
  for (const mark of text.slice(start).matchAll(/\/\*|\*\//g)) {
    depth += mark[0] === "/*" ? 1 : -1;
    if (depth === 0) return start + mark.index + 2;
  }
  throw new Error("a /* comment is never closed");
}
