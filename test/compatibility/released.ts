import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdirSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { onTestFinished } from "vitest";
import { CHECKOUT, run } from "../support/commands.js";
import { freePort, scratchFolder } from "../support/process.js";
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

  // TypeScript cannot write declarations for sources that are inside a node_modules folder, so the
  // build is made elsewhere. It gets its final name only when it is complete.
  const scratch = scratchFolder();
  const moved = `${folder}.${randomUUID()}`;
  try {
    const archive = join(scratch, "released.tar");
    await run("git", ["archive", "--output", archive, "--prefix=build/", RELEASES[version]]);
    await run("tar", ["-xf", archive], { cwd: scratch });
    await run(process.execPath, ["scripts/prepare.mjs"], { cwd: join(scratch, "build") });
    mkdirSync(dirname(folder), { recursive: true });
    // Unlike a rename, mv also works from one file system to another.
    await run("mv", [join(scratch, "build"), moved]);
    // Another test process may have finished the same build in the meantime.
    if (!existsSync(cli)) renameSync(moved, folder);
  } finally {
    for (const path of [scratch, moved]) rmSync(path, { recursive: true, force: true });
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
