import { spawnSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Cleanup } from "../kit/app/cleanup.js";
import type { Logger } from "../kit/core/logger.js";
import { withDatabase } from "../local/admin.js";
import { openCluster, urlOf } from "../local/postgres/cluster.js";
import { startPostmaster } from "../local/postgres/postmaster.js";
import { whenWeDie } from "../local/watchdog.js";

// PostgreSQL deletes its pid file last. The wait for that is limited to about five seconds.
const STOP_AND_DELETE = `
  file="$1/postgres/data/postmaster.pid"
  [ -f "$file" ] && read -r pid < "$file" && kill -s QUIT "$pid"
  tries=0
  while [ -f "$file" ] && [ $((tries += 1)) -le 500 ]; do sleep 0.01; done
  rm -rf "$1"`;
const SERVER_SETTINGS = { fsync: "off", max_connections: "300" };

let folder: string | undefined;
let embeddedUrl: Promise<string> | undefined;

/** This process's temporary folder. It is deleted when the process ends, however it ends. */
export function scratchFolder(): string {
  if (folder !== undefined) return folder;
  const created = mkdtempSync(join(tmpdir(), "twotier-testing-"));
  // Some test runners kill their workers, and then no exit listener runs.
  const dismissWatchdog = whenWeDie(STOP_AND_DELETE, created);
  process.on("exit", () => {
    spawnSync("/bin/sh", ["-c", STOP_AND_DELETE, "cleanup", created]);
    dismissWatchdog();
  });
  folder = created;
  return created;
}

/** Creates an empty database, which `cleanup` drops, and returns its URL. */
export async function createTestDatabase(logger: Logger, cleanup: Cleanup): Promise<string> {
  const server = await serverUrl(logger);
  const name = `twotier_test_${randomUUID().replaceAll("-", "")}`;
  const run = (sql: string): Promise<unknown> =>
    withDatabase(server, [], logger, (admin) => admin.query(sql, [], { timeoutMs: 60_000 }), {});
  await run(`CREATE DATABASE ${name}`);
  cleanup.add(() => run(`DROP DATABASE ${name} WITH (FORCE)`));
  const url = new URL(server);
  url.pathname = name;
  url.searchParams.delete("dbname");
  return url.href;
}

async function serverUrl(logger: Logger): Promise<string> {
  const given = process.env.TEST_DATABASE_URL?.trim();
  if (given) return given;
  embeddedUrl ??= startServer(logger);
  return embeddedUrl;
}

/** A process's tests all share one server, because creating one takes most of a second. */
async function startServer(logger: Logger): Promise<string> {
  const cluster = await openCluster(scratchFolder(), logger, ["--no-sync"]);
  const postmaster = await startPostmaster(cluster, { settings: SERVER_SETTINGS });
  postmaster.unref();
  return urlOf(cluster.folder, postmaster.port);
}
