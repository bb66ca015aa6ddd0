import { spawn } from "node:child_process";
import { closeSync, openSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import type { Logger } from "../../kit/core/logger.js";
import type { Account } from "./account.js";

/** A folder that holds `password` and `data/`, and what it takes to run programs on it. */
export interface Cluster {
  readonly folder: string;
  readonly binaries: string;
  readonly account: Account | undefined;
  readonly logger: Logger;
}

export interface Program {
  readonly pid: number | undefined;
  /** Never rejects. `complaint` is the last error that the program printed. */
  readonly ended: Promise<{ ok: boolean; complaint: string }>;
  signal(signal: NodeJS.Signals): void;
}

const IS_POSIX = process.platform !== "win32";

/** Runs initdb or postgres. `args` is given the path by which the program reaches the folder. */
export function runProgram(
  { folder, binaries, account, logger }: Cluster,
  name: "initdb" | "postgres",
  args: (folder: string) => string[],
): Program {
  // The account may not be let through the folders above, such as root's home. An inherited
  // descriptor takes it straight to its own folder, and no permission has to be loosened.
  const descriptors = account && process.platform === "linux" ? [openSync(folder, "r")] : [];
  const child = spawn(join(binaries, name), args(descriptors.length ? "/proc/self/fd/3" : folder), {
    ...account,
    cwd: "/",
    env: { PATH: process.env.PATH, LC_ALL: "C", TZ: "UTC" },
    stdio: ["ignore", "ignore", "pipe", ...descriptors],
    // In a process group of its own, a terminal's Ctrl-C does not reach it while we drain.
    detached: IS_POSIX,
  });
  for (const descriptor of descriptors) closeSync(descriptor);
  const dismissWatchdog = IS_POSIX && child.pid ? interruptWhenWeDie(child.pid) : undefined;

  let complaint: string | undefined;
  if (child.stderr !== null) {
    createInterface(child.stderr).on("line", (line) => {
      logger.debug({ line }, name);
      complaint = /(?:FATAL|PANIC|error): +(.*)/.exec(line)?.[1] ?? complaint;
    });
  }
  const ended: Program["ended"] = new Promise((resolve) => {
    child.on("error", (error) => resolve({ ok: false, complaint: error.message }));
    child.on("exit", (code, signal) => {
      dismissWatchdog?.();
      const finish = (): void =>
        resolve({ ok: code === 0, complaint: complaint ?? `ended with ${signal ?? code}` });
      // Its last words may still be in the pipe, which a child of its own may hold open.
      child.on("close", finish);
      setTimeout(finish, 500).unref();
    });
  });
  return { pid: child.pid, ended, signal: (signal) => void child.kill(signal) };
}

/** A shell waits on a pipe from us. If the pipe closes without a line, we have been killed. */
function interruptWhenWeDie(pid: number): () => void {
  const watchdog = spawn("/bin/sh", ["-c", 'read -r _ || kill -INT "$0"', String(pid)], {
    cwd: "/",
    stdio: ["pipe", "ignore", "ignore"],
    detached: true,
  });
  // Without a watchdog the next start finds the orphan and stops it.
  watchdog.on("error", () => {}).stdin.on("error", () => {});
  return () => void watchdog.stdin.end("\n");
}
