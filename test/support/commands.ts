import { type ExecFileOptions, execFile, type SpawnOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { deservesRetry } from "../../scripts/download.mjs";

export const CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));

/** A user's shell: without what `npm run` added, such as this checkout's node_modules/.bin. */
export const shellEnv: NodeJS.ProcessEnv = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^(npm_(?!config_(registry|userconfig|cache)$)|NODE_ENV$|VITEST)/.test(name),
    ),
  ),
  PATH: process.env.PATH?.split(":")
    .filter((folder) => folder !== join(CHECKOUT, "node_modules/.bin"))
    .join(":"),
  npm_config_prefer_offline: "true",
};

/**
 * Runs a program to its end, and throws with its output if it fails. Only a download of npm's that
 * broke off gets it another try.
 */
export async function run(program: string, args: string[], options: ExecFileOptions = {}) {
  const settings = { cwd: CHECKOUT, env: shellEnv, ...options, encoding: "utf8" } as const;
  for (let nth = 1; ; nth++) {
    try {
      return await promisify(execFile)(program, args, settings);
    } catch (error) {
      if (!deservesRetry(error.stderr, nth)) throw new Error(`${error.message}\n${error.stdout}`);
    }
  }
}

/** Starts a server. `stop` gives its exit code. */
export function start(program: string, args: string[], options: SpawnOptions = {}) {
  const child = spawn(program, args, { ...options, stdio: ["ignore", "ignore", "inherit"] });
  const exited = once(child, "exit").then(([code]) => code);
  return {
    stop(signal: NodeJS.Signals = "SIGTERM") {
      child.kill(signal);
      return exited;
    },
  };
}

/** What a clone would hold if the working tree were committed. */
export async function copySources(to: string) {
  const { stdout } = await run("git", [
    "ls-files",
    "-z",
    "--cached",
    "--others",
    "--exclude-standard",
  ]);
  for (const file of stdout.split("\0").filter(Boolean)) {
    if (existsSync(join(CHECKOUT, file))) cpSync(join(CHECKOUT, file), join(to, file));
  }
}
