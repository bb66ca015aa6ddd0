import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { mkdtemp, readdir, realpath, rm, symlink } from "node:fs/promises";
import { connect, createServer, type Server } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

/**
 * An exclusive lock on a folder, from `tryLockFolder`. It is also released when the process ends.
 */
export interface Lock {
  /** Returns false once the lock's socket or its folder has been removed. */
  held(): boolean;
  release(): Promise<void>;
}

const ATTEMPTS = 6;
// A Unix socket's path is limited to about 100 bytes, and a longer one is silently truncated.
const MAX_FOLDER_BYTES = 75;

/**
 * Locks an existing folder for this process. Returns undefined if another process still holds the
 * lock after about half a second of retries at most. It works only between processes on one
 * machine.
 *
 * The lock is a listening Unix socket in the folder, or a named pipe on Windows. The kernel closes
 * it however the process ends, and it does not rely on process ids, which containers reuse.
 */
export async function tryLockFolder(folder: string): Promise<Lock | undefined> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    // Two processes that start together see each other and both give up, so retry after a random
    // delay.
    if (attempt > 0) await sleep(10 + Math.random() * 90);
    const lock =
      process.platform === "win32"
        ? await claimPipe(folder)
        : await withShortPath(folder, (shortPath) => claimSocket(folder, shortPath));
    if (lock !== undefined) return lock;
  }
  return undefined;
}

/**
 * Listens before it looks for other sockets, so that at least one of two processes sees the other.
 */
async function claimSocket(folder: string, shortPath: string): Promise<Lock | undefined> {
  const own = `lock-${randomBytes(6).toString("hex")}.sock`;
  const server = await listen(join(shortPath, own));
  const lock: Lock = {
    held: () => existsSync(join(folder, own)),
    async release() {
      server.close();
      await rm(join(folder, own), { force: true }).catch(() => {});
    },
  };
  let won = false;
  try {
    for (const name of await readdir(folder)) {
      if (name === own || !/^lock-\w+\.sock$/.test(name)) continue;
      if (await isListening(join(shortPath, name))) return undefined;
      await rm(join(folder, name), { force: true });
    }
    // Another process that looked between our bind and our listen has removed our socket as stale.
    won = lock.held();
    return won ? lock : undefined;
  } finally {
    if (!won) await lock.release();
  }
}

async function claimPipe(folder: string): Promise<Lock | undefined> {
  const name = createHash("sha256")
    .update(await realpath(folder))
    .digest("hex");
  try {
    const server = await listen(`\\\\.\\pipe\\twotier-lock-${name}`);
    return { held: () => existsSync(folder), release: async () => void server.close() };
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EADDRINUSE") return undefined;
    throw error;
  }
}

async function listen(path: string): Promise<Server> {
  const server = createServer((socket) => socket.destroy()).unref();
  // `writableAll` lets a later process of another user check whether this one is alive. Without
  // `exclusive`, a worker's parent would own the socket and keep it after the worker exits.
  await once(server.listen({ path, writableAll: true, exclusive: true }), "listening");
  return server.on("error", () => {});
}

function isListening(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(true);
    });
    socket.on("error", ({ code }: NodeJS.ErrnoException) =>
      resolve(code !== "ECONNREFUSED" && code !== "ENOENT" && code !== "ENOTSOCK"),
    );
  });
}

async function withShortPath<Result>(
  folder: string,
  work: (shortPath: string) => Promise<Result>,
): Promise<Result> {
  if (Buffer.byteLength(folder) <= MAX_FOLDER_BYTES) return work(folder);
  const temporary = Buffer.byteLength(tmpdir()) <= MAX_FOLDER_BYTES - 12 ? tmpdir() : "/tmp";
  const parent = await mkdtemp(join(temporary, "tt"));
  try {
    await symlink(folder, join(parent, "j"));
    return await work(join(parent, "j"));
  } finally {
    await rm(parent, { recursive: true, force: true });
  }
}
