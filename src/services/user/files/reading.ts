import { StartupError } from "../../../kit/index.js";
import type { GivenField } from "../domain/given-user.js";

/** The most characters in a line or a JSON value. */
export const MAX_ROW_LENGTH = 1_000_000;

/** How to read a file. Most of these come from the flags of `twotier users import`. */
export interface ReadOptions {
  readonly encoding?: string | undefined;
  /** The names of the columns, for a table that has no header. */
  readonly header?: string | undefined;
  /** The columns or keys that hold a field. Those of a full name are joined. */
  readonly columns: Partial<Record<GivenField, string[]>>;
  /** Whether ids and times are read. */
  readonly keepIds: boolean;
  /** Receives a message about anything in the file that is ignored or interpreted. */
  readonly note: (message: string) => void;
}

/** A stream of text in which every line ends with a line feed. */
export type Text = AsyncIterable<string>;

/** Makes the error for a problem that stops the rest of the file from being read. */
export function unreadable(line: number, cause: string): StartupError {
  return new StartupError(`line ${line}: ${cause}`);
}

export function refuseIfTooLong(length: number, line: number): void {
  if (length <= MAX_ROW_LENGTH) return;
  throw unreadable(line, `the row is over the limit of ${MAX_ROW_LENGTH} characters`);
}

export function countLineEnds(text: string): number {
  let count = 0;
  for (let at = text.indexOf("\n"); at >= 0; at = text.indexOf("\n", at + 1)) count++;
  return count;
}

/** Splits a stream of text into batches of complete lines. */
export async function* linesOf(text: Text): AsyncGenerator<string[]> {
  let rest = "";
  let linesRead = 0;
  for await (const piece of text) {
    const lines = piece.split("\n");
    lines[0] = rest + lines[0];
    for (const line of lines) refuseIfTooLong(line.length, ++linesRead);
    rest = lines.pop() ?? "";
    linesRead--;
    yield lines;
  }
  if (rest !== "") yield [rest];
}

/**
 * Reads items until `isEnough` is true or the stream ends. Returns those items, and a stream that
 * starts again from the first of them.
 */
export async function peek<Item>(
  source: AsyncIterable<Item>,
  isEnough: (head: Item[]) => boolean,
): Promise<[head: Item[], all: AsyncIterable<Item>]> {
  const iterator = source[Symbol.asyncIterator]();
  const head: Item[] = [];
  while (!isEnough(head)) {
    const next = await iterator.next();
    if (next.done) break;
    head.push(next.value);
  }
  async function* all(): AsyncGenerator<Item> {
    yield* head;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return [head, all()];
}

/** Quotes text from a file for a message. It is shortened, and made safe to print on a terminal. */
export function shown(text: string): string {
  const short = text.length > 60 ? `${text.slice(0, 60)}…` : text;
  return JSON.stringify(short).replace(/[\p{Cc}\p{Bidi_Control}]/gu, "?");
}
