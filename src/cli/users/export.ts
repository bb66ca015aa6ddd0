import { causeOf, StartupError } from "../../kit/core/errors.js";
import { withLocalDatabase } from "../../local/admin.js";
import { refuseWrongDatabase } from "../../local/wrong-database.js";
import { fileFormats } from "../../services/user/files/write-users.js";
import { countUsers, exportUsers } from "../../services/user/store/export.js";
import { optionsFromEnvironment } from "../environment.js";
import { tuneHeap } from "../heap.js";
import { startProgress } from "./progress.js";

export async function runExport(flags: { format: keyof typeof fileFormats }): Promise<void> {
  tuneHeap();
  const { header, lines } = fileFormats[flags.format];
  // The callback of `write` reports a failure. Without this listener, it would also end the process.
  process.stdout.on("error", () => {});
  const appOptions = await optionsFromEnvironment(2);
  await refuseWrongDatabase(appOptions, "user");
  // No migration is run, so that a read-only standby can be exported.
  await withLocalDatabase(appOptions, [], async (database) => {
    // A progress bar would be mixed up with the users if both went to the terminal.
    const showsBar = process.stderr.isTTY && !process.stdout.isTTY;
    const progress = showsBar ? startProgress(await countUsers(database)) : undefined;
    let count = 0;
    try {
      await exportUsers(database, async (page) => {
        await write((count === 0 ? header : "") + lines(page));
        count += page.length;
        progress?.update(count, count);
      });
      if (count === 0) await write(header);
    } finally {
      progress?.stop();
    }
    console.error(`exported ${count}`);
  });
}

function write(text: string): Promise<void> {
  return new Promise((resolve, reject) =>
    process.stdout.write(text, (error) =>
      error ? reject(new StartupError(`the export is incomplete: ${causeOf(error)}`)) : resolve(),
    ),
  );
}
