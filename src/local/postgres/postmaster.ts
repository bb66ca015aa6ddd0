import { spawnSync } from "node:child_process";
import { randomInt } from "node:crypto";
import { readFile, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { StartupError } from "../../kit/core/errors.js";
import { type Cluster, type Program, runProgram } from "./program.js";

/** PostgreSQL's main process, accepting connections. */
export interface Postmaster extends Program {
  readonly port: number;
  stop(): Promise<void>;
}

export interface PostmasterOptions {
  /** Default: any free one. */
  readonly port?: number;
  readonly settings?: Readonly<Record<string, string>>;
}

const TIMEOUT_MS = 30_000;
const PORT_IN_USE = /could not create any TCP/;
// This happens while the child processes of a killed server are still exiting.
const MEMORY_IN_USE = /shared memory block .* still in use/;

export async function startPostmaster(
  cluster: Cluster,
  options: PostmasterOptions = {},
): Promise<Postmaster> {
  const pidFile = join(cluster.folder, "data", "postmaster.pid");
  // This name is on the server's command line, so a process that reuses its id is not mistaken for it.
  const { dev, ino } = await stat(cluster.folder, { bigint: true });
  const name = `twotier-${dev}-${ino}-db`;
  const deadline = Date.now() + TIMEOUT_MS;
  await stopOrphan(pidFile, name, deadline);

  for (;;) {
    // PostgreSQL refuses to start if any process has the id in this file. Its check of shared memory
    // still prevents two servers from using one folder.
    await rm(pidFile, { force: true });
    // The port is below the ephemeral range, so no outgoing connection takes it during a restart.
    const port = options.port ?? randomInt(20_000, 32_000);
    const settings = {
      cluster_name: name,
      port,
      listen_addresses: "127.0.0.1",
      unix_socket_directories: "",
      // These two keep users' values out of the log.
      log_error_verbosity: "terse",
      log_min_error_statement: "panic",
      ...options.settings,
    };
    const program = runProgram(cluster, "postgres", (path) => [
      ...["-D", join(path, "data")],
      ...Object.entries(settings).flatMap(([key, value]) => ["-c", `${key}=${value}`]),
    ]);
    if (await becomesReady(program, pidFile))
      return { ...program, port, stop: () => stop(program) };
    const { lastError } = await program.ended;
    if (PORT_IN_USE.test(lastError) && options.port !== undefined)
      throw new StartupError(`the embedded database cannot listen on port ${port}; is it in use?`);
    if (!(PORT_IN_USE.test(lastError) || MEMORY_IN_USE.test(lastError)) || Date.now() > deadline) {
      throw new StartupError(
        `the embedded database in ${cluster.folder} did not start: ${lastError}`,
      );
    }
    await sleep(200);
  }
}

/** There is no timeout, because recovery after a crash can take a long time. */
async function becomesReady(program: Program, pidFile: string): Promise<boolean> {
  let running = true;
  void program.ended.then(() => {
    running = false;
  });
  while (running) {
    const { pid, status } = await readPidFile(pidFile);
    if (pid === program.pid && status === "ready") return true;
    await sleep(20);
  }
  return false;
}

async function stop(program: Program): Promise<void> {
  program.signal("SIGINT");
  // SIGQUIT skips the checkpoint. No commit is lost: the next start replays the log.
  const timer = setTimeout(program.signal, TIMEOUT_MS, "SIGQUIT");
  await program.ended;
  clearTimeout(timer);
}

async function stopOrphan(pidFile: string, name: string, deadline: number): Promise<void> {
  const { pid } = await readPidFile(pidFile);
  while (pid > 0 && (await commandLineOf(pid)).includes(name)) {
    if (Date.now() > deadline) {
      throw new StartupError(
        `the embedded database of an earlier run (process ${pid}) does not stop`,
      );
    }
    try {
      process.kill(pid, "SIGINT");
    } catch {
      // The process has just exited, or we may not signal it. The loop handles both cases.
    }
    await sleep(100);
  }
}

async function readPidFile(file: string): Promise<{ pid: number; status: string | undefined }> {
  const lines = (await readFile(file, "utf8").catch(() => "")).split("\n");
  return { pid: Number(lines[0]), status: lines[7]?.trim() };
}

async function commandLineOf(pid: number): Promise<string> {
  if (process.platform === "linux") return readFile(`/proc/${pid}/cmdline`, "utf8").catch(() => "");
  return (
    spawnSync("ps", ["-ww", "-o", "command=", "-p", `${pid}`], { encoding: "utf8" }).stdout ?? ""
  );
}
