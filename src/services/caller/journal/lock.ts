import { type Lock, StartupError, tryLockFolder } from "../../../kit/index.js";

/** Locks a journal's folder, and throws a StartupError if another process holds it. */
export async function lockFolder(folder: string): Promise<Lock> {
  const lock = await tryLockFolder(folder);
  if (lock !== undefined) return lock;
  throw new StartupError(
    `another process is using the call journal in ${folder}; give each caller its own DATA_DIR`,
  );
}
