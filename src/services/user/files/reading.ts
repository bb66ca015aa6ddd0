import { StartupError } from "../../../kit/index.js";
import type { GivenField } from "../domain/given-user.js";

/** The most characters in a line or a JSON value. */
export const MAX_ROW_LENGTH = 1_000_000;

/** What the operator says about a file, where the file does not say it. */
export interface ReadOptions {
  readonly encoding?: string | undefined;
  /** The names of the columns, for a table that has no header. */
  readonly header?: string | undefined;
  /** The columns or keys that hold a field. Those of a full name are joined. */
  readonly columns: Partial<Record<GivenField, string[]>>;
  /** Whether ids and times are read. */
  readonly keepIds: boolean;
  /** Told of whatever is left out or interpreted. */
  readonly note: (message: string) => void;
}

/** Text in pieces. Every line end is a line feed. */
export type Text = AsyncIterable<string>;

/** A fault after which no more of the file can be read. */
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

/** The complete lines of each piece. */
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

/** The first items of a stream, until they are enough or it ends, and the stream with them put back. */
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

/** Text from a file, made short and safe for a terminal. */
export function shown(text: string): string {
  const short = text.length > 60 ? `${text.slice(0, 60)}…` : text;
  return JSON.stringify(short).replace(/[\p{Cc}\p{Bidi_Control}]/gu, "?");
}
