import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdirSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { CHECKOUT, run } from "../support/commands.js";
import { freePort } from "../support/process.js";
import { eventually } from "../support/wait.js";

/** The commit of each released version. */
export const RELEASES = { "0.1": "eb00f09", "0.2": "de04ee4" };
export type Version = keyof typeof RELEASES;
export const VERSIONS = Object.keys(RELEASES) as Version[];

/** The checkout that `buildReleased` makes. Tests share it, so they must not change it. */
export const releasedFolder = (version: Version) =>
  join(CHECKOUT, "node_modules/.cache/released", RELEASES[version]);

/**
 * Builds a released version from this repository's history, with the dependencies that it locked.
 * Returns the path of its command. The build is cached, so only the first call is slow.
 */
export async function buildReleased(version: Version) {
  const folder = releasedFolder(version);
  const cli = join(folder, "dist/cli/main.js");
  if (existsSync(cli)) return cli;

  // The build is made in a temporary folder and renamed when it is complete.
  const building = `${folder}.${randomUUID()}`;
  mkdirSync(building, { recursive: true });
  try {
    const archive = join(building, "released.tar");
    await run("git", ["archive", "--output", archive, RELEASES[version]]);
    await run("tar", ["-xf", archive], { cwd: building });
    await run(process.execPath, ["scripts/prepare.mjs"], { cwd: building });
    // Another test process may have finished the same build in the meantime.
    if (!existsSync(cli)) renameSync(building, folder);
  } finally {
    rmSync(building, { recursive: true, force: true });
  }
  return cli;
}

/** Starts one service of any version and waits until it is ready. It is killed when the test ends. */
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
