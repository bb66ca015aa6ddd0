import { execFileSync, spawn } from "node:child_process";
import { copyFileSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import {
  databaseUrl,
  isRoot,
  NOBODY,
  pidFile,
  postgresHasStopped,
  postgresPid,
  spawnUp,
  startUp,
  testFolder,
} from "../local/stack.js";

const onLinux = test.runIf(process.platform === "linux");

function childrenOf(pid: number) {
  const list = `/proc/${pid}/task/${pid}/children`;
  try {
    return readFileSync(list, "utf8").split(" ").filter(Boolean).map(Number);
  } catch {
    return [];
  }
}

/** kill -9 of a process and all below it, with no time for any of them to react. */
function killTree(root: number) {
  const signal = (pid: number, name: NodeJS.Signals) => {
    try {
      process.kill(pid, name);
    } catch {
      // It ended by itself.
    }
  };
  const freeze = (pid: number): number[] => {
    signal(pid, "SIGSTOP");
    return [pid, ...childrenOf(pid).flatMap(freeze)];
  };
  for (const pid of freeze(root)) signal(pid, "SIGKILL");
}

async function startWithAda() {
  const dataDir = testFolder();
  const up = await startUp({ dataDir });
  expect(await up.addUser("ada")).toBe(201);
  return { dataDir, up, pid: Number(up.child.pid) };
}

test("after kill -9 of node alone, the database stops by itself and keeps its data", async () => {
  const { dataDir, up } = await startWithAda();
  up.child.kill("SIGKILL");
  await expect.poll(() => postgresHasStopped(dataDir)).toBe(true);
  expect(await (await startUp({ dataDir })).usernames()).toEqual(["ada"]);
});

onLinux("a database that outlived node and its watchdog is stopped by the next start", async () => {
  const { dataDir, up, pid } = await startWithAda();
  const orphan = postgresPid(dataDir);
  for (const child of childrenOf(pid)) if (child !== orphan) process.kill(child, "SIGKILL");
  await up.signalGroup("SIGKILL");
  expect(postgresHasStopped(dataDir)).toBe(false);

  expect(await (await startUp({ dataDir })).usernames()).toEqual(["ada"]);
  expect(postgresPid(dataDir)).not.toBe(orphan);
});

onLinux(
  "after kill -9 of everything, a stranger with the old process id is left alone",
  async () => {
    const { dataDir, up, pid } = await startWithAda();
    killTree(pid);
    await up.exited;
    // Of the database's own account, or PostgreSQL would dismiss it without our help.
    const stranger = spawn("sleep", ["300"], { ...(isRoot && NOBODY), cwd: "/" });
    onTestFinished(() => void stranger.kill());
    const lines = readFileSync(pidFile(dataDir), "utf8");
    writeFileSync(pidFile(dataDir), lines.replace(/^\d+/, `${stranger.pid}`));

    expect(await (await startUp({ dataDir })).usernames()).toEqual(["ada"]);
    expect([stranger.exitCode, stranger.signalCode]).toEqual([null, null]);
  },
);

onLinux.for([
  ["node alone", (pid: number) => process.kill(pid, "SIGKILL")],
  ["everything", killTree],
] as const)("kill -9 of %s during the first initdb leaves nothing in the way", async ([, kill]) => {
  const dataDir = testFolder();
  const first = await spawnUp({ dataDir });
  const halfMade = () =>
    readdirSync(dataDir).filter(
      (name) => name !== "postgres" && existsSync(join(dataDir, name, "data/PG_VERSION")),
    );
  await expect.poll(halfMade, { interval: 5 }).toHaveLength(1);
  kill(Number(first.child.pid));
  await first.exited;
  expect(existsSync(join(dataDir, "postgres"))).toBe(false);

  expect(await (await startUp({ dataDir })).addUser("ada")).toBe(201);
  expect(halfMade()).toEqual([]);
});

test("a database that dies comes back on the same address, each time", async () => {
  const { dataDir, up } = await startWithAda();
  const url = databaseUrl(dataDir);
  for (const round of [1, 2]) {
    process.kill(postgresPid(dataDir), "SIGKILL");
    await expect
      .poll(() => up.output.stdout.match(/embedded database is back/g))
      .toHaveLength(round);
    await expect.poll(up.usernames).toEqual(["ada"]);
  }
  expect(databaseUrl(dataDir)).toBe(url);
  expect(await up.signalGroup("SIGTERM")).toBe(0);
  expect(postgresHasStopped(dataDir)).toBe(true);
});

test("a copy of the folder starts with another owner and mode, and spares the original", async () => {
  const { dataDir, up } = await startWithAda();
  await up.signalGroup("SIGTERM");
  const copy = testFolder();
  execFileSync("cp", ["-R", join(dataDir, "postgres"), copy]);
  execFileSync("chmod", ["-R", "a+rX", join(copy, "postgres")]);
  await startUp({ dataDir });
  const original = postgresPid(dataDir);
  // As in a snapshot that was taken while the original ran.
  copyFileSync(pidFile(dataDir), pidFile(copy));

  expect(await (await startUp({ dataDir: copy })).usernames()).toEqual(["ada"]);
  expect(postgresPid(dataDir)).toBe(original);
});
