import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { run } from "../support/commands.js";
import { freePort } from "../support/process.js";
import { eventually } from "../support/wait.js";

export const RELEASED_COMMIT = "eb00f09";

/** Builds the released commit from this repository's history, and gives its command's file. */
export async function buildReleased(folder: string) {
  mkdirSync(folder, { recursive: true });
  const archive = join(folder, "released.tar");
  await run("git", ["archive", "--output", archive, RELEASED_COMMIT]);
  await run("tar", ["-xf", archive], { cwd: folder });
  await run(process.execPath, ["scripts/prepare.mjs"], { cwd: folder });
  return join(folder, "dist/cli/main.js");
}

/** One service of either version, once it listens. It is killed when the test ends. */
export async function startService(cli: string, name: string, env: Record<string, string>) {
  const PORT = `${await freePort()}`;
  const child = spawn(process.execPath, [cli, name], {
    env: { ...env, PORT },
    stdio: ["ignore", "ignore", "inherit"],
  });
  const exited = once(child, "exit");
  const kill = async () => void (child.kill("SIGKILL") && (await exited));
  onTestFinished(kill);
  const url = `http://127.0.0.1:${PORT}`;
  await eventually(async () => (await fetch(`${url}/readyz`)).ok);
  return { url, kill };
}
