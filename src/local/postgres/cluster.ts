import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { chmod, mkdtemp, readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { StartupError } from "../../kit/core/errors.js";
import type { Logger } from "../../kit/core/logger.js";
import { accountFor, handOver } from "./account.js";
import { findBinaries } from "./binaries.js";
import { type Cluster, runProgram } from "./program.js";

const ROLE = "twotier";
const UNFINISHED = "postgres-unfinished-";
// The locales to try for LC_CTYPE, which tells pg_trgm what a letter is. With plain C, a search in
// non-ASCII text is correct but uses no index. The collation is always C, so an upgrade of the C
// library cannot corrupt an index.
const CTYPES = ["C.UTF-8", "en_US.UTF-8", "UTF-8", "C"];

export function clusterFolder(dataDir: string): string {
  return join(dataDir, "postgres");
}

/** Returns the data folder's cluster, creating it if needed. The caller must hold the folder's lock. */
export async function openCluster(
  dataDir: string,
  logger: Logger,
  initdbFlags: readonly string[] = [],
): Promise<Cluster> {
  const folder = clusterFolder(dataDir);
  const account = accountFor(folder);
  const cluster = { folder, account, binaries: findBinaries(account), logger };
  for (const name of await readdir(dataDir)) {
    if (!name.startsWith(UNFINISHED)) continue;
    // An initdb that outlived its parent may still write there; then a later start removes it.
    await rm(join(dataDir, name), { recursive: true, force: true, maxRetries: 5 }).catch(() => {});
  }
  if (!existsSync(folder)) await initialise(dataDir, cluster, initdbFlags);
  // A restored copy may have another owner or mode, and PostgreSQL refuses both.
  handOver(folder, account);
  await chmod(join(folder, "data"), 0o700);
  return cluster;
}

export async function urlOf(folder: string, port: number): Promise<string> {
  const password = (await readFile(join(folder, "password"), "utf8")).trim();
  return `postgres://${ROLE}:${password}@127.0.0.1:${port}/postgres?sslmode=disable`;
}

/** Creates the cluster in a temporary folder, and renames it when it is complete. */
async function initialise(
  dataDir: string,
  cluster: Cluster,
  flags: readonly string[],
): Promise<void> {
  cluster.logger.info({ folder: cluster.folder }, "creating the embedded database");
  const folder = await mkdtemp(join(dataDir, UNFINISHED));
  const password = randomBytes(24).toString("hex");
  await writeFile(join(folder, "password"), `${password}\n`, { mode: 0o600, flush: true });
  handOver(folder, cluster.account);

  let problem = "";
  for (const ctype of CTYPES) {
    const { ok, lastError } = await runProgram({ ...cluster, folder }, "initdb", (path) => [
      `--pgdata=${join(path, "data")}`,
      `--pwfile=${join(path, "password")}`,
      `--username=${ROLE}`,
      "--auth=scram-sha-256",
      "--encoding=UTF8",
      "--locale=C",
      `--lc-ctype=${ctype}`,
      ...flags,
    ]).ended;
    if (ok) return rename(folder, cluster.folder);
    problem = lastError;
    if (!/locale|encoding/.test(lastError)) break;
  }
  await rm(folder, { recursive: true, force: true });
  throw new StartupError(`the embedded database could not be created in ${dataDir}: ${problem}`);
}
