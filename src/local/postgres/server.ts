import { mkdir, readFile, rm, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { causeOf, StartupError } from "../../kit/core/errors.js";
import type { Logger } from "../../kit/core/logger.js";
import { type Lock, tryLockFolder } from "../../kit/os/folder-lock.js";
import { clusterFolder, openCluster, urlOf } from "./cluster.js";
import { supervise } from "./supervisor.js";

export interface EmbeddedOptions {
  readonly dataDir: string;
  readonly logger: Logger;
  /** Default: any free one. */
  readonly port?: number;
}

export interface EmbeddedPostgres {
  readonly url: string;
  stop(): Promise<void>;
}

const WAIT_MS = 60_000;

/** Runs the data folder's database for `up` or `dev`. Only one may run on a folder at a time. */
export function startEmbeddedPostgres(options: EmbeddedOptions): Promise<EmbeddedPostgres> {
  return inDataDir(options.dataDir, async (dataDir) => {
    const ownership = await tryLock(dataDir, "up");
    if (ownership === undefined) {
      throw new StartupError(
        `twotier is already running on ${dataDir}; stop it, or set another DATA_DIR`,
      );
    }
    return holding(ownership, async () => {
      const postgres = await waitFor(dataDir, () => tryRun(dataDir, options));
      try {
        await writeFile(portFile(dataDir), `${new URL(postgres.url).port}\n`);
      } catch (error) {
        await postgres.stop();
        throw error;
      }
      return {
        url: postgres.url,
        stop: () => rm(portFile(dataDir), { force: true }).finally(postgres.stop),
      };
    });
  });
}

/** For a short command: uses the database of a running `up`, or else starts it until `stop`. */
export function borrowEmbeddedPostgres(options: EmbeddedOptions): Promise<EmbeddedPostgres> {
  return inDataDir(options.dataDir, (dataDir) =>
    waitFor(dataDir, async () => {
      const own = await tryRun(dataDir, options);
      if (own !== undefined) return own;
      // Only `up` publishes its port. Another short command may stop at any time, so we wait for its lock.
      const url = await announcedUrl(dataDir);
      return url === undefined ? undefined : { url, stop: async () => {} };
    }),
  );
}

/** The URL of the database of a running `up` or `dev`, or undefined if there is none. */
export async function runningPostgresUrl(dataDir: string): Promise<string | undefined> {
  const url = await announcedUrl(dataDir);
  // After kill -9 the port file is still there, but the lock is free.
  const lock = url === undefined ? undefined : await tryLock(resolve(dataDir), "up");
  await lock?.release();
  return lock === undefined ? url : undefined;
}

async function announcedUrl(dataDir: string): Promise<string | undefined> {
  const port = Number(await readFile(portFile(dataDir), "utf8").catch(() => ""));
  return port ? urlOf(clusterFolder(dataDir), port) : undefined;
}

/** Starts the database. Returns undefined if another process is running it. */
async function tryRun(
  dataDir: string,
  options: EmbeddedOptions,
): Promise<EmbeddedPostgres | undefined> {
  const lock = await tryLock(dataDir, "postgres");
  if (lock === undefined) return undefined;
  return holding(lock, async () => {
    await rm(portFile(dataDir), { force: true });
    const cluster = await openCluster(dataDir, options.logger);
    const { port, stop } = await supervise(cluster, options.port);
    try {
      return { url: await urlOf(cluster.folder, port), stop };
    } catch (error) {
      await stop();
      throw error;
    }
  });
}

/** Releases the lock when the start fails, or after the database has stopped. */
async function holding(
  lock: Lock,
  start: () => Promise<EmbeddedPostgres>,
): Promise<EmbeddedPostgres> {
  try {
    const { url, stop } = await start();
    return { url, stop: () => stop().finally(lock.release) };
  } catch (error) {
    await lock.release();
    throw error;
  }
}

/** Retries until the timeout. It needs no delay, because a failed attempt to lock already waits. */
async function waitFor(
  dataDir: string,
  attempt: () => Promise<EmbeddedPostgres | undefined>,
): Promise<EmbeddedPostgres> {
  for (const deadline = Date.now() + WAIT_MS; Date.now() < deadline; ) {
    const postgres = await attempt();
    if (postgres !== undefined) return postgres;
  }
  throw new StartupError(`another twotier command is holding the database in ${dataDir}`);
}

async function tryLock(dataDir: string, name: string): Promise<Lock | undefined> {
  const folder = join(dataDir, "locks", name);
  await mkdir(folder, { recursive: true, mode: 0o700 });
  return tryLockFolder(folder);
}

function portFile(dataDir: string): string {
  return join(clusterFolder(dataDir), "port");
}

/** Turns a file system error into a one-line StartupError. */
async function inDataDir(
  dataDir: string,
  work: (absolute: string) => Promise<EmbeddedPostgres>,
): Promise<EmbeddedPostgres> {
  try {
    return await work(resolve(dataDir));
  } catch (error) {
    if (!(error instanceof Error && "syscall" in error)) throw error;
    throw new StartupError(`DATA_DIR takes a folder that this user can write (${causeOf(error)})`);
  }
}
