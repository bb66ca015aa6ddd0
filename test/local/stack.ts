import { type SpawnOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { CLI, freePort, scratchFolder } from "../support/process.js";

export const isRoot = process.geteuid?.() === 0;
export const NOBODY = { uid: 65_534, gid: 65_534 };

/** A folder that goes when the test ends, after the processes that the test started later. */
export function testFolder() {
  const folder = scratchFolder();
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 10 }));
  return folder;
}

export interface UpOptions extends Pick<SpawnOptions, "cwd" | "uid" | "gid" | "env"> {
  dataDir: string;
  /** Default: this checkout's `twotier up`. */
  command?: string[];
  gatewayPort?: number;
}

/** Runs `up` in a process group of its own, as a terminal does, until the test ends. */
export async function spawnUp({ dataDir, command, gatewayPort, env, ...options }: UpOptions) {
  const ports = {
    user: await freePort(),
    caller: await freePort(),
    gateway: gatewayPort ?? (await freePort()),
  };
  const [program, ...args] = command ?? [process.execPath, CLI, "up"];
  const flags = Object.entries(ports).flatMap(([name, port]) => [`--${name}-port`, `${port}`]);
  const child = spawn(program, [...args, ...flags], {
    ...options,
    env: { PATH: process.env.PATH, ...env, DATA_DIR: dataDir, HOST: "127.0.0.1" },
    detached: true,
  });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"] as const) {
    child[name].setEncoding("utf8").on("data", (text) => {
      output[name] += text;
    });
  }
  const exited = once(child, "close").then(([code]) => code);
  const hasEnded = () => child.exitCode !== null || child.signalCode !== null;
  const signalGroup = (signal: NodeJS.Signals) => {
    if (!hasEnded()) process.kill(-Number(child.pid), signal);
    return exited;
  };
  onTestFinished(async () => void (await signalGroup("SIGTERM")));

  const user = `http://127.0.0.1:${ports.user}`;
  return {
    child,
    output,
    exited,
    hasEnded,
    signalGroup,
    user,
    caller: `http://127.0.0.1:${ports.caller}`,
    gateway: `http://127.0.0.1:${ports.gateway}`,
    async addUser(username: string) {
      const body = JSON.stringify({ username, email: `${username}@example.com` });
      return (await fetch(`${user}/api/v1/users`, { method: "POST", body })).status;
    },
    async usernames() {
      const { users } = await (await fetch(`${user}/api/v1/users`)).json();
      return users?.map(({ username }) => username);
    },
  };
}

/** The same, once it serves. */
export async function startUp(options: UpOptions) {
  const up = await spawnUp(options);
  const isUp = () => up.output.stdout.includes("twotier is up");
  await expect.poll(() => isUp() || up.hasEnded(), { timeout: 240_000 }).toBe(true);
  expect(isUp(), up.output.stderr + up.output.stdout).toBe(true);
  await expect.poll(async () => (await fetch(`${up.user}/readyz`)).status).toBe(200);
  return up;
}

export const pidFile = (dataDir: string) => join(dataDir, "postgres/data/postmaster.pid");

export const postgresPid = (dataDir: string) =>
  Number.parseInt(readFileSync(pidFile(dataDir), "utf8"), 10);

/** PostgreSQL removes this file last, and only when it stops in order. */
export const postgresHasStopped = (dataDir: string) => !existsSync(pidFile(dataDir));

/** As docs/guides/local.md builds it. */
export function databaseUrl(dataDir: string) {
  const read = (name: string) => readFileSync(join(dataDir, "postgres", name), "utf8").trim();
  return `postgres://twotier:${read("password")}@127.0.0.1:${read("port")}/postgres`;
}
