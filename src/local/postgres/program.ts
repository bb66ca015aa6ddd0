import { spawn } from "node:child_process";
import { closeSync, openSync } from "node:fs";
import type { Socket } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import type { Logger } from "../../kit/core/logger.js";
import { whenWeDie } from "../watchdog.js";
import type { Account } from "./account.js";

/** A folder that holds `password` and `data/`, with the binaries and the account that run it. */
export interface Cluster {
  readonly folder: string;
  readonly binaries: string;
  readonly account: Account | undefined;
  readonly logger: Logger;
}

export interface Program {
  readonly pid: number | undefined;
  /** Never rejects. `lastError` is the last error that the program printed. */
  readonly ended: Promise<{ ok: boolean; lastError: string }>;
  signal(signal: NodeJS.Signals): void;
  /** Lets this process exit while the program is still running. */
  unref(): void;
}

const IS_POSIX = process.platform !== "win32";

/** Runs initdb or postgres. `args` is given the path by which the program reaches the folder. */
export function runProgram(
  { folder, binaries, account, logger }: Cluster,
  name: "initdb" | "postgres",
  args: (folder: string) => string[],
): Program {
  // The account may have no access to a parent folder, such as root's home. It reaches its own folder
  // through an inherited file descriptor, so no permission has to change.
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
  // If the watchdog is killed too, the next start finds the orphan and stops it.
  const dismissWatchdog = child.pid ? whenWeDie('kill -INT "$1"', `${child.pid}`) : undefined;

  let lastError: string | undefined;
  if (child.stderr !== null) {
    createInterface(child.stderr).on("line", (line) => {
      logger.debug({ line }, name);
      lastError = /(?:FATAL|PANIC|error): +(.*)/.exec(line)?.[1] ?? lastError;
    });
  }
  const ended: Program["ended"] = new Promise((resolve) => {
    child.on("error", (error) => resolve({ ok: false, lastError: error.message }));
    child.on("exit", (code, signal) => {
      dismissWatchdog?.();
      const finish = (): void =>
        resolve({ ok: code === 0, lastError: lastError ?? `ended with ${signal ?? code}` });
      // Wait for the rest of its output, but not for long: one of its children may hold the pipe open.
      child.on("close", finish);
      setTimeout(finish, 500).unref();
    });
  });
  return {
    pid: child.pid,
    ended,
    signal: (signal) => void child.kill(signal),
    unref() {
      child.unref();
      (child.stderr as Socket | null)?.unref();
    },
  };
}
