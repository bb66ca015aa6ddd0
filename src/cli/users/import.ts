import { open } from "node:fs/promises";
import { causeOf, StartupError } from "../../kit/core/errors.js";
import { parseSetting } from "../../kit/core/settings.js";
import { withLocalDatabase } from "../../local/admin.js";
import { refuseWrongDatabase } from "../../local/wrong-database.js";
import { timeZoneNamed } from "../../services/user/domain/given-time.js";
import { type ImportStore, importUsers } from "../../services/user/domain/import.js";
import { givenFields } from "../../services/user/files/columns.js";
import { readUsers } from "../../services/user/files/read-users.js";
import type { ReadOptions } from "../../services/user/files/reading.js";
import userService from "../../services/user/service.js";
import { createImportStore, createTrialStore } from "../../services/user/store/import-store.js";
import { optionsFromEnvironment } from "../environment.js";
import { tuneHeap } from "../heap.js";
import { startProgress } from "./progress.js";

interface ImportFlags {
  readonly dryRun?: true;
  readonly keepIds?: true;
  readonly encoding?: string;
  readonly column?: string[];
  readonly header?: string;
  readonly timeZone?: string;
}

interface Input {
  readonly bytes: AsyncIterable<Buffer>;
  readonly size?: number;
  readonly bytesRead: () => number;
}

const zoneType = { takes: "a name such as UTC or Europe/Paris", parse: timeZoneNamed };

export async function runImport(file: string | undefined, flags: ImportFlags): Promise<void> {
  tuneHeap();
  const options = {
    encoding: flags.encoding,
    header: flags.header,
    columns: columnsOf(flags),
    keepIds: flags.keepIds === true,
    timeZone: flags.timeZone ? parseSetting("--time-zone", zoneType, flags.timeZone) : undefined,
  };
  const input = await openInput(file);
  const counts = { imported: 0, skipped: 0, refused: 0 };

  async function importInto(store: ImportStore): Promise<void> {
    const progress = startProgress(input.size);
    const rows = readUsers(input.bytes, { ...options, note: progress.say });
    try {
      await importUsers(rows, store, options, (outcomes) => {
        for (const { line, result, remark } of outcomes) {
          counts[result]++;
          if (remark !== undefined) progress.say(`line ${line}: ${remark}`);
        }
        progress.update(input.bytesRead(), counts.imported + counts.skipped + counts.refused);
      });
    } finally {
      progress.stop();
      const verb = flags.dryRun ? "dry run: would import" : "imported";
      console.log(
        `${verb} ${counts.imported}, skipped ${counts.skipped} already there, refused ${counts.refused}`,
      );
    }
  }

  const { name, migrations: folder } = userService;
  const schemas = flags.dryRun || folder === undefined ? [] : [{ name, folder }];
  const appOptions = await optionsFromEnvironment(2);
  await refuseWrongDatabase(appOptions, name);
  await withLocalDatabase(appOptions, schemas, (database) =>
    flags.dryRun
      ? database.transaction(async (transaction) => importInto(await createTrialStore(transaction)))
      : importInto(createImportStore(database)),
  );
  if (counts.refused > 0) process.exitCode = 1;
}

function columnsOf({ column = [], keepIds }: ImportFlags): ReadOptions["columns"] {
  const columns: ReadOptions["columns"] = {};
  const fields = keepIds ? givenFields : givenFields.slice(0, 3);
  for (const pair of column) {
    const field = fields.find((name) => pair.startsWith(`${name}=`));
    if (field === undefined || (field in columns && field !== "full_name"))
      throw new StartupError(`--column takes FIELD=NAME, once for each of ${fields.join(", ")}`);
    columns[field] = [...(columns[field] ?? []), pair.slice(field.length + 1)];
  }
  return columns;
}

async function openInput(file: string | undefined): Promise<Input> {
  if (file === undefined && process.stdin.isTTY)
    throw new StartupError("name a file to import, or pipe one in");
  if (file === undefined || file === "-") return { bytes: process.stdin, bytesRead: () => 0 };
  const handle = await open(file).catch((error: unknown) => {
    throw new StartupError(`the file cannot be read: ${causeOf(error)}`);
  });
  const stats = await handle.stat();
  if (stats.isDirectory()) throw new StartupError(`${file} is a folder; name a file`);
  const stream = handle.createReadStream();
  return { bytes: stream, size: stats.size, bytesRead: () => stream.bytesRead };
}
