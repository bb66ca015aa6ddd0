import { type ChildProcess, spawn } from "node:child_process";
import type { Socket } from "node:net";

/**
 * Runs a shell script when this process ends, even by kill -9. A shell waits on a pipe from us, and
 * runs the script if the pipe closes without a line. Returns a function that cancels it.
 */
export function whenWeDie(script: string, ...args: string[]): () => void {
  const shell = spawn("/bin/sh", ["-c", `read -r _ || { ${script}\n}`, "watchdog", ...args], {
    cwd: "/",
    stdio: ["pipe", "ignore", "ignore"],
    detached: true,
  });
  // Errors are ignored, so that a system without /bin/sh, such as Windows, runs without a watchdog.
  shell.on("error", () => {}).stdin.on("error", () => {});
  shell.unref();
  (shell.stdin as Socket).unref();
  return () => void shell.stdin.end("\n");
}

/**
 * Makes sure that a detached child, and every process that it starts, ends no later than we do.
 * Returns a function that kills them all at once.
 */
export function tieToUs(child: ChildProcess): () => void {
  if (child.pid === undefined) return () => {};
  const group = -child.pid;
  const dismiss = whenWeDie('kill -s KILL -- "$1"', `${group}`);
  let hasExited = false;
  function kill(): void {
    try {
      if (!hasExited) process.kill(group, "SIGKILL");
    } catch {
      // The group is empty already.
    }
  }
  child.once("exit", () => {
    kill();
    hasExited = true;
    dismiss();
  });
  return kill;
}
