import { open, readdir, readFile, stat } from "node:fs/promises";
import { join } from "node:path";
import type { Logger } from "../../../kit/index.js";
import { FORMAT_VERSION, NEWLINE, parseSegmentName } from "./format.js";

/** One file of the journal. Records are numbered across files, and a file is named for its first. */
export interface Segment {
  readonly path: string;
  readonly first: number;
  records: number;
  bytes: number;
}

/**
 * Lists the segments that earlier processes left, oldest first. Record counts follow from the file
 * names, so only the last file is read.
 */
export async function findSegments(folder: string, logger: Logger): Promise<Segment[]> {
  const segments: Segment[] = [];
  for (const name of (await readdir(folder)).sort()) {
    const parsed = parseSegmentName(name);
    if (parsed === undefined) continue;
    const path = join(folder, name);
    if (parsed.version !== FORMAT_VERSION) {
      logger.error({ path }, "a call journal file has another format version; it is left as it is");
      continue;
    }
    const previous = segments.at(-1);
    if (previous !== undefined) previous.records = parsed.first - previous.first;
    segments.push({ path, first: parsed.first, records: 0, bytes: (await stat(path)).size });
  }
  const last = segments.at(-1);
  if (last !== undefined) last.records = countLines(await readFile(last.path));
  return segments;
}

function countLines(data: Buffer): number {
  let count = 0;
  for (let at = data.indexOf(NEWLINE); at !== -1; at = data.indexOf(NEWLINE, at + 1)) count += 1;
  return count;
}

/** Reads up to `length` bytes from `position`. Returns an empty buffer if the file is gone. */
export async function readRange(path: string, position: number, length: number): Promise<Buffer> {
  const file = await open(path, "r").catch(unlessMissing);
  if (file === undefined) return Buffer.alloc(0);
  try {
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, position);
    return buffer.subarray(0, bytesRead);
  } finally {
    await file.close();
  }
}

export async function sizeOf(path: string): Promise<number> {
  return (await stat(path).catch(unlessMissing))?.size ?? 0;
}

/** Makes the names of new files survive a power loss. Windows has no such call. */
export async function syncFolder(folder: string): Promise<void> {
  if (process.platform === "win32") return;
  const handle = await open(folder, "r");
  await handle.sync().finally(() => handle.close());
}

function unlessMissing(error: NodeJS.ErrnoException): undefined {
  if (error.code !== "ENOENT") throw error;
  return undefined;
}
