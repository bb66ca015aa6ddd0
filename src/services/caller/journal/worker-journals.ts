import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { repeat, type Workers } from "../../../kit/index.js";
import type { JournalStats } from "../domain/stats.js";
import { type Journal, type JournalOptions, openJournal } from "./journal.js";
import { sizeOf } from "./segment-files.js";

const WORKER_FOLDER = /^worker-(\d+)$/;

/**
 * Opens this worker's journal. A single process writes to the folder itself. With several workers,
 * each writes to its own `worker-N` subfolder.
 *
 * The first worker also drains the folders left by a run with a different number of workers. Their
 * size counts against the size limit, and the workers share the rest equally.
 */
export async function openWorkerJournal(
  workers: Workers,
  options: JournalOptions,
): Promise<Journal> {
  const { folder, maxBytes, logger } = options;
  const own = workers.count === 1 ? folder : join(folder, `worker-${workers.index}`);
  const leftOver = await leftOverFolders(folder, workers.count);
  if (leftOver.length === 0) return openJournal(options);

  let leftOverBytes = await bytesIn(leftOver);
  const journals: Journal[] = [];
  try {
    const reservedBytes = (): number => leftOverBytes / workers.count;
    journals.push(
      await openJournal({
        ...options,
        folder: own,
        maxBytes: workers.share(maxBytes),
        reservedBytes,
      }),
    );
    for (const path of workers.index === 0 ? leftOver : [])
      journals.push(await openJournal({ ...options, folder: path }));
  } catch (error) {
    await Promise.all(journals.map((journal) => journal.close()));
    throw error;
  }
  const stopMeasuring = repeat({
    name: "measuring the call journal",
    everyMs: 500,
    logger,
    async run() {
      if (leftOverBytes > 0) leftOverBytes = await bytesIn(leftOver);
    },
  });

  return {
    record: (journals[0] as Journal).record,
    stats: () => journals.map((journal) => journal.stats()).reduce(addStats),
    async close() {
      await stopMeasuring();
      await Promise.all(journals.map((journal) => journal.close()));
    },
  };
}

/**
 * Returns the folders that no current worker writes to. With several workers this includes the top
 * folder, whose lock keeps other callers out.
 */
async function leftOverFolders(folder: string, count: number): Promise<string[]> {
  const names = await readdir(folder).catch(() => []);
  const firstUnused = count === 1 ? 0 : count;
  const unused = names.filter((name) => Number(WORKER_FOLDER.exec(name)?.[1]) >= firstUnused);
  return [...(count === 1 ? [] : [folder]), ...unused.map((name) => join(folder, name))];
}

async function bytesIn(folders: readonly string[]): Promise<number> {
  let bytes = 0;
  for (const folder of folders) {
    for (const name of await readdir(folder).catch(() => []))
      if (name.endsWith(".log")) bytes += await sizeOf(join(folder, name));
  }
  return bytes;
}

function addStats(one: JournalStats, other: JournalStats): JournalStats {
  return {
    backlogRecords: one.backlogRecords + other.backlogRecords,
    backlogBytes: one.backlogBytes + other.backlogBytes,
    oldestPendingSeconds: Math.max(one.oldestPendingSeconds, other.oldestPendingSeconds),
    droppedRecords: one.droppedRecords + other.droppedRecords,
    setAsideRecords: one.setAsideRecords + other.setAsideRecords,
    blocked: one.blocked || other.blocked,
  };
}
