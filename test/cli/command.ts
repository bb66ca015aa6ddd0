import { execFileSync } from "node:child_process";
import { CLI } from "../support/process.js";

/** Runs a command, and gives its output, or else its exit status and error. */
export function twotier(cwd: string, ...args: string[]) {
  try {
    return execFileSync(process.execPath, [CLI, ...args], { cwd, encoding: "utf8", stdio: "pipe" });
  } catch (error) {
    return `exit ${error.status}: ${error.stderr}`;
  }
}
