// The program of one service's process under `twotier dev`. It is started ahead of time, and loads
// the kit while it waits to be told which service to run.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { schemaOf } from "../../kit/app/schema.js";
import { startService } from "../../kit/app/start-service.js";
import { StartupError } from "../../kit/core/errors.js";
import { urlSettingOf } from "../../kit/remote/settings.js";
import { withDatabase } from "../../local/admin.js";
import { joinUserReads } from "../../services/user/client.js";
import { loadService } from "../load-module.js";
import { runUntilSignal } from "../run-until-signal.js";
import { listFiles } from "./files.js";
import type { LoadedService } from "./service-process.js";
import { warmUp } from "./warm-up.js";

try {
  const request = once(process, "message");
  const isSpare = (await Promise.race([request, sleep(10)])) === undefined;
  if (isSpare) await warmUp();
  const [{ module, env }] = await request;
  for (const name of Object.keys(process.env)) delete process.env[name];
  Object.assign(process.env, env);
  const definition = await loadService(module);
  const { name, service, migrations } = definition;
  const folder = migrations && fileURLToPath(migrations);
  process.send?.({
    name,
    urlSetting: urlSettingOf(service),
    migrationsFolder: folder,
  } satisfies LoadedService);

  const [serviceUrls] = await once(process, "message");
  Object.assign(process.env, serviceUrls);
  await runUntilSignal(async (options) => {
    if (folder !== undefined) refuseEmptyMigration(folder);
    // A service normally starts even if a migration fails. Here the last good version should stay.
    const schema = await schemaOf(definition);
    await withDatabase(
      env.DATABASE_URL,
      schema ? [schema] : [],
      options.logger,
      async (_database, applied) => {
        if (applied.length > 0) options.logger.info({ applied }, "migrations applied");
      },
    );
    const running = await startService(definition, { ...options, wrapClient: joinUserReads });
    process.send?.(running.url);
    return running;
  });
} catch (error) {
  console.error(error instanceof StartupError ? error.message : error);
  process.exitCode = 1;
}
process.stderr.write("", () => process.exit());

/** An editor creates a new file empty. If it were recorded as applied, its SQL would never run. */
function refuseEmptyMigration(folder: string): void {
  const empty = listFiles(folder, ".sql").find((file) => readFileSync(file, "utf8").trim() === "");
  if (empty !== undefined) throw new StartupError(`${empty} is empty; write it or delete it`);
}
